package fusefs

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// MountDevice mounts without serving, and returns the Device for a Start in any process.
// Programs wait until then. Of the parts in the options it needs only the Source, and with AllowOther none.
func MountDevice(o Options) (*os.File, error) {
	fs := &fileSystem{Options: o, posix: o.Source != nil && o.Source.Traits().POSIX}
	if err := fs.takeAccessOptions(); err != nil {
		return nil, err
	}
	return fs.mountDevice()
}

// mountDevice mounts a new connection to the kernel. No child process
// inherits it: one that outlived us would keep programs waiting.
func (fs *fileSystem) mountDevice() (*os.File, error) {
	o, options := fs.Options, fs.kernelOptions()
	device, err := mountDirectly(o, options)
	if errors.Is(err, unix.EINVAL) && slices.ContainsFunc(options, isContext) {
		return nil, fmt.Errorf("cannot mount on %q (%w): SELinux is off, or its policy does not allow the context", o.MountPoint, err)
	}
	if err != nil {
		var helperErr error
		if device, helperErr = mountByHelper(o, options); !errors.Is(helperErr, exec.ErrNotFound) {
			err = helperErr
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot mount on %q (%w): that takes root with CAP_SYS_ADMIN, or fusermount3 and a directory of your own", o.MountPoint, err)
	}
	return os.NewFile(uintptr(device), "/dev/fuse"), nil
}

func isContext(option string) bool { return strings.Contains(option, "context=") }

var mountFlags = map[string]uintptr{"exec": unix.MS_NOEXEC, "suid": unix.MS_NOSUID, "dev": unix.MS_NODEV}

func mountDirectly(o Options, options []string) (int, error) {
	device, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	// Older kernels refuse a flag, such as ro, in the data.
	flags := uintptr(unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV)
	data := fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d", device, unix.S_IFDIR, os.Geteuid(), os.Getegid())
	for _, option := range options {
		name, no := strings.CutPrefix(option, "no")
		switch flag, ok := mountFlags[name]; {
		case ok && no:
			flags |= flag
		case ok:
			flags &^= flag
		case option != "ro":
			data += "," + option
		}
	}
	if err := unix.Mount(cmp.Or(o.Name, "emberfs"), o.MountPoint, "fuse.emberfs", flags, data); err != nil {
		unix.Close(device)
		return -1, err
	}
	return device, nil
}

func (fs *fileSystem) kernelOptions() []string {
	options := append([]string{"ro", "max_read=" + strconv.Itoa(maxRead)}, fs.MountOptions...)
	if fs.kernelChecks() {
		options = append(options, "default_permissions")
	}
	if fs.AllowOther {
		options = append(options, "allow_other")
	}
	return options
}

// mountByHelper has the setuid helper mount, which sends the descriptor back over a socket.
func mountByHelper(o Options, options []string) (int, error) {
	var program string
	for _, name := range []string{"/bin/fusermount", "fusermount", "/bin/fusermount3", "fusermount3"} {
		if found, err := exec.LookPath(name); err == nil {
			program = found
		}
	}
	if program == "" {
		return -1, exec.ErrNotFound
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	defer unix.Close(pair[0])
	theirs := os.NewFile(uintptr(pair[1]), "socket")
	name := strings.NewReplacer(`\`, `\\`, `,`, `\,`).Replace(cmp.Or(o.Name, "emberfs"))
	helper := exec.Command(program, "-o", strings.Join(append(options, "subtype=emberfs", "fsname="+name), ","), "--", o.MountPoint)
	helper.Env, helper.ExtraFiles = []string{"_FUSE_COMMFD=3"}, []*os.File{theirs}
	output, err := helper.CombinedOutput()
	theirs.Close()
	if err != nil {
		return -1, errors.New(cmp.Or(strings.Join(strings.Fields(string(output)), " "), err.Error()))
	}
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return -1, err
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:n]); len(messages) == 1 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return fds[0], nil
		}
	}
	return -1, fmt.Errorf("%s sent no descriptor", program)
}
