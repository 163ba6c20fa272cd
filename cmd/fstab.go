package cmd

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// isMountHelper reports whether mount(8) is the caller: directly, through the
// link mount.fuse.emberfs, or through mount.fuse3, which runs
// "emberfs SOURCE MOUNTPOINT -o OPTIONS".
func isMountHelper(app *cli.App, args []string) bool {
	if len(args) < 2 || app.Command(args[1]) != nil {
		return false
	}
	return calledByLink(args) || len(args) == 5 && args[3] == "-o" && strings.Contains(args[1], "/")
}

func calledByLink(args []string) bool { return strings.HasPrefix(filepath.Base(args[0]), "mount.") }

// fromMountHelper turns a helper's command line, "PROGRAM SOURCE MOUNTPOINT
// [-sfnv] [-o OPTIONS] [-t TYPE]", into the mount command and its arguments. For
// -f, which asks that nothing be mounted, it returns nil.
func fromMountHelper(args []string) ([]string, error) {
	var operands, options []string
	var sloppy, fake bool
	for i := 1; i < len(args); i++ {
		switch arg := args[i]; {
		case (arg == "-o" || arg == "-t") && i+1 < len(args):
			if i++; arg == "-o" {
				options = append(options, splitOptions(args[i])...)
			}
		case !strings.HasPrefix(arg, "-"):
			operands = append(operands, arg)
		case strings.Trim(arg, "-sfnv") == "":
			sloppy = sloppy || strings.Contains(arg, "s")
			fake = fake || strings.Contains(arg, "f")
		default:
			return nil, fmt.Errorf("the mount helper does not take %.2s; run 'mount -t fuse.emberfs SOURCE MOUNTPOINT -o OPTIONS'", arg)
		}
	}
	if fake {
		return nil, nil
	}
	if !calledByLink(args) {
		// mount.fuse3 appends these unasked. A source's setuid programs and
		// devices are to be trusted only where the line says so.
		for _, added := range []string{"suid", "dev"} {
			if last := len(options) - 1; last >= 0 && options[last] == added {
				options = options[:last]
			}
		}
		// It also keeps _netdev and nofail to itself, so the line may have had them.
		options = append(options, "_netdev")
	}
	if sloppy {
		options = slices.DeleteFunc(options, func(option string) bool {
			typed, _, _ := strings.Cut(option, "=")
			name := optionName(typed)
			return findFlag(mountFlags(), name) == nil && !slices.Contains(slices.Concat(knownOptions, ignoredOptions), name) && name != "remount"
		})
	}
	return append([]string{"mount", "--daemon", "-o", strings.Join(options, ","), "--"}, operands...), nil
}

var (
	kernelOptions = []string{"exec", "noexec", "suid", "nosuid", "dev", "nodev"}
	// These label the mount for SELinux.
	contextOptions = []string{"context", "fscontext", "defcontext", "rootcontext"}
	// These are all the options that take effect and are not flags.
	knownOptions = slices.Concat(kernelOptions, contextOptions, []string{"umask", "allow-root", "auto-unmount"})
	// These are meant for mount(8), or change nothing in a read-only mount.
	// mount(8) passes rw whenever the line does not say ro.
	ignoredOptions = strings.Fields(`defaults ro rw auto noauto user nouser users owner group netdev nofail comment
		atime noatime relatime norelatime strictatime nostrictatime diratime nodiratime lazytime nolazytime
		sync async dirsync silent loud nonempty default-permissions`)
)

// addOptions takes in a list such as "ro,_netdev,ram-size=1G,allow_other".
func (s *settings) addOptions(flags []cli.Flag, list string) error {
	for _, option := range splitOptions(list) {
		typed, value, hasValue := strings.Cut(option, "=")
		name := optionName(typed)
		if name == "auto-unmount" { // with two processes, either unmounts if the other cannot go on
			name = "supervise"
		}
		flag := findFlag(flags, name)
		value = strings.Trim(value, `"`)
		switch {
		case flag != nil:
			if !hasValue && !flag.TakesValue() {
				value = "on"
			}
			if s.values[name].Rank <= fromOption {
				s.values[name] = setting{Text: value, Origin: "option " + typed, Rank: fromOption}
			}
		case slices.Contains(kernelOptions, name):
			s.kernelOptions = append(s.kernelOptions, name)
		case slices.Contains(contextOptions, name):
			if value == "" || strings.Contains(value, `"`) {
				return fmt.Errorf(`option %s needs a label, such as %s="system_u:object_r:container_file_t:s0"`, typed, name)
			}
			s.kernelOptions = append(s.kernelOptions, name+`="`+value+`"`) // a label may have commas
		case name == "umask":
			mask, err := parseMode(value)
			if err != nil {
				return fmt.Errorf("option %s: %w", typed, err)
			}
			s.kernelOptions = append(s.kernelOptions, fmt.Sprintf("umask=%03o", *mask))
		case name == "allow-root":
			if hasValue {
				return fmt.Errorf("option %s takes no value", typed)
			}
			s.kernelOptions = append(s.kernelOptions, "allow_root")
		case name == "remount":
			return errors.New("remount is not supported; run 'emberfs restart' on the mount, or unmount it and mount it again")
		case name == "" || strings.HasPrefix(name, "x-") || slices.Contains(ignoredOptions, name):
		default:
			if near := nearest(name, slices.Concat(flagNames(flags), knownOptions)); near != "" {
				return fmt.Errorf("unknown option %q; did you mean %q?", typed, near)
			}
			return fmt.Errorf("unknown option %q; the options are the flags that 'emberfs mount --help' lists", typed)
		}
	}
	return nil
}

// allowsUnreachable reports whether a list of options marks a mount that is made at boot. Nobody
// will make it again if the network is late, so it is made even if the source is away.
func allowsUnreachable(list string) bool {
	return slices.ContainsFunc(splitOptions(list), func(option string) bool {
		name := optionName(option)
		return name == "netdev" || name == "nofail"
	})
}

// optionName returns the flag that an option stands for, or a name such as netdev for _netdev.
func optionName(typed string) string {
	return strings.TrimPrefix(flagName(strings.TrimSpace(typed)), "-")
}

// splitOptions splits at the commas that are not in double quotes.
func splitOptions(list string) []string {
	var options []string
	start, quoted := 0, false
	for i, r := range list {
		if r == '"' {
			quoted = !quoted
		} else if r == ',' && !quoted {
			options, start = append(options, list[start:i]), i+1
		}
	}
	return append(options, list[start:])
}
