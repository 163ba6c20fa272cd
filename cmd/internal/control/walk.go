package control

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/internal/ioctl"
)

// errLeftOut marks what was met in a folder and is out of reach. That is no failure.
var errLeftOut = errors.New("this is left out")

// A walk visits each regular file once, and follows links as the server's walk does: while they stay in the mount.
type walk struct {
	point string
	roots map[string]bool // where it began, and the targets of links
	// visit gets an open file, which it closes, or an error. It returns whether to go on.
	visit func(path string, file *os.File, size int64, err error) bool
}

func (t throughMount) newWalk(visit func(string, *os.File, int64, error) bool) *walk {
	return &walk{point: t.mount.Point, roots: map[string]bool{}, visit: visit}
}

// isOutOfReach reports whether an error says that a path leads to nothing that this user may read.
func isOutOfReach(err error) bool {
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP)
}

func isWithin(path, folder string) bool {
	return strings.HasPrefix(path+"/", strings.TrimSuffix(folder, "/")+"/")
}

// from walks all under a path that has no links, unless an earlier walk has.
func (w *walk) from(root string) (goOn bool) {
	for above := root; isWithin(above, w.point) && above != "/"; above = filepath.Dir(above) {
		if w.roots[above] {
			return true
		}
	}
	w.roots[root], goOn = true, true
	_ = filepath.WalkDir(root, func(path string, e fs.DirEntry, err error) error { // visit has seen each error
		switch {
		case err == nil && path != root && w.roots[path] && e.IsDir():
			return fs.SkipDir
		case err == nil && path != root && w.roots[path]:
		case err == nil && e.Type() == fs.ModeSymlink:
			goOn = w.follow(path)
		case err != nil || e.Type().IsRegular():
			goOn = w.open(path, path == root, err)
		}
		if !goOn {
			return fs.SkipAll
		}
		return nil
	})
	return goOn
}

func (w *walk) open(path string, isRoot bool, err error) (goOn bool) {
	var file *os.File
	var info os.FileInfo
	if err == nil {
		file, err = ioctl.Open(path)
	}
	if err == nil {
		if info, err = file.Stat(); err == nil {
			return w.visit(path, file, info.Size(), nil)
		}
		file.Close()
	}
	// The source may refuse what the kernel allows, and that is a failure.
	if !isRoot && errors.Is(err, fs.ErrPermission) && unix.Access(path, unix.R_OK) != nil {
		err = fmt.Errorf("%w: you may not read it", errLeftOut)
	}
	return w.visit(path, nil, 0, err)
}

func (w *walk) follow(link string) (goOn bool) {
	var target string
	err := unix.Access(link, unix.R_OK)
	if err == nil {
		target, err = filepath.EvalSymlinks(link)
	}
	if err != nil && !isOutOfReach(err) {
		return w.visit(link, nil, 0, err)
	}
	if err != nil || !isWithin(target, w.point) || isWithin(link, target) {
		return w.visit(link, nil, 0, fmt.Errorf("%w: the link leads out of the mount, to a folder that holds it, or to nothing that you may read", errLeftOut))
	}
	return w.from(target)
}
