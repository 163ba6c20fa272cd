package service

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/prefetch"
)

const maxLinks = 40 // in one path, as in the kernel

var (
	errLeadsOut   = errors.New("it leads out of the mount")
	errLeadsUp    = errors.New("it leads to a folder that holds it")
	errUnreadable = errors.New("the source does not say where a link leads")
	// errLeftOut marks a link that was met in a folder and is a dead end. That is no failure.
	errLeftOut = errors.New("this link is left out")
)

// isDeadEnd reports whether an error says that a path leads to nothing in the mount.
func isDeadEnd(err error) bool {
	for _, kind := range []error{syscall.ENOENT, syscall.ENOTDIR, syscall.ELOOP, errLeadsOut, errLeadsUp, errUnreadable} {
		if errors.Is(err, kind) {
			return true
		}
	}
	return false
}

// A visitor is called for each entry under a path, a folder after its contents.
// With an error, the entry could not be looked up, listed or followed; returning nil goes on.
type visitor func(path string, e meta.Entry, err error) error

// A walker visits all that programs can reach under some paths, through links too,
// and each entry once. Its paths are relative to the mount's root, which is "".
// Those that it visits have no link in them but the last name.
type walker struct {
	*Service
	view  meta.View
	visit visitor
	// pass, if set, is called once for each folder and link on the way to a root.
	pass func(path string, e meta.Entry)
	// begin, if set, is called for each root.
	begin func(root string)
	// offline takes the versions that an outage would show.
	offline bool
	// staysInside follows no link that is met in a folder.
	staysInside bool

	roots     pathSet // where walks began: at the paths, and at the targets of links
	traversed pathSet // the names that were looked up to get there, missing ones too
}

func (s *Service) newWalker(view meta.View, visit visitor) *walker {
	return &walker{Service: s, view: view, visit: visit, roots: pathSet{}, traversed: pathSet{}}
}

// walk returns the error that stopped it, which is the visitor's or ctx's.
func (w *walker) walk(ctx context.Context, path string) error {
	top, e, err := w.resolve(ctx, "", path)
	if err != nil {
		return w.visit(path, meta.Entry{}, err)
	}
	return w.walkTop(ctx, top, e)
}

func (w *walker) walkTop(ctx context.Context, top string, e meta.Entry) error {
	if w.roots.covers(top) {
		return nil
	}
	w.roots.add(top)
	if w.begin != nil {
		w.begin(top)
	}
	return prefetch.Walk(ctx, w.view, top, e, func(path string, e meta.Entry, err error) error {
		if nearest, _ := w.roots.covering(path); nearest != top { // another walk has it
			return nil
		}
		e = w.version(path, w.tree.Latest(path, e))
		if stop := w.visit(path, e, err); stop != nil || !e.IsLink() || w.staysInside {
			return stop
		}
		return w.follow(ctx, path, e)
	})
}

func (w *walker) version(path string, latest meta.Entry) meta.Entry {
	if w.offline {
		if pinned, ok := w.tree.Superseded(path, latest); ok {
			return pinned
		}
	}
	return latest
}

// follow walks the target of a link that was met in a folder.
func (w *walker) follow(ctx context.Context, link string, e meta.Entry) error {
	folder, name := meta.Split(link)
	top, target, err := w.resolve(ctx, folder, name)
	if err == nil && isWithin(link, top) && !w.roots.covers(top) {
		err = errLeadsUp // or a link to ".." would bring in all that is beside the walk
	}
	if isDeadEnd(err) {
		err = fmt.Errorf("%w: %w", errLeftOut, err)
	}
	if err != nil {
		return w.visit(link, e, err)
	}
	return w.walkTop(ctx, top, target)
}

// resolve follows a path from a folder name by name, as the kernel does. Of the
// world outside it knows only the folders that lead to the mount point.
func (w *walker) resolve(ctx context.Context, folder, path string) (at string, e meta.Entry, err error) {
	root := filepath.Join("/", w.opts.MountPoint)
	outer, inside := filepath.Join(root, folder), false
	for names, links := append([]string{"."}, namesIn(path)...), 0; len(names) > 0; {
		if inside && !e.IsFolder() {
			return "", e, syscall.ENOTDIR
		} else if inside {
			w.passBy(at, e)
		}
		outer, names = filepath.Join(outer, names[0]), names[1:]
		if inside = isWithin(outer, root); !inside {
			if !isWithin(root, outer) {
				break
			}
			continue
		}
		at = strings.TrimPrefix(outer[len(root):], "/")
		if e, err = w.view.Lookup(ctx, at); err != nil {
			w.traversed.add(at)
			return "", e, err
		}
		if e = w.version(at, e); !e.IsLink() {
			continue
		}
		w.passBy(at, e)
		target := e.Unpack().Target
		switch links++; {
		case links > maxLinks:
			return "", e, syscall.ELOOP
		case target == "":
			return "", e, errUnreadable
		case filepath.IsAbs(target):
			outer = "/"
		default:
			outer = filepath.Dir(outer)
		}
		names, inside = append(namesIn("./"+target), names...), false
	}
	if !inside {
		return "", e, errLeadsOut
	}
	return at, e, nil
}

func (w *walker) passBy(path string, e meta.Entry) {
	if !w.roots.covers(path) && w.traversed.add(path) && w.pass != nil {
		w.pass(path, e)
	}
}

func namesIn(path string) []string {
	return strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
}

// isWithin reports whether a path is a folder or lies in it.
func isWithin(path, folder string) bool {
	return path == folder || folder == "" || strings.HasPrefix(path, strings.TrimSuffix(folder, "/")+"/")
}
