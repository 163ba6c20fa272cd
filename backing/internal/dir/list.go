package dir

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
)

func (d *Source) List(ctx context.Context, path, cursor string) (contract.Page, error) {
	if err := contract.CheckPath(path); err != nil {
		return contract.Page{}, err
	}
	at, ok := parseCursor(cursor)
	if !ok {
		return contract.Page{}, contract.BadCursor(path)
	}
	return inSource(ctx, d, path, func(c *guard.Call, root *folder) (page contract.Page, err error) {
		began := d.guard.Clock.Now()
		h := d.handles.acquire(handleKey{path: path, cursor: cursor})
		if h == nil {
			if h, err = d.openListing(c, root, path, at); err != nil {
				return contract.Page{}, err
			}
		}
		page, err = d.readPage(c, h.names, began)
		if err == nil && len(page.Entries) == 0 {
			err = root.alive(unix.AT_STATX_FORCE_SYNC) // a folder is empty only if the root is there
		}
		h.key = handleKey{path: path, cursor: page.Next}
		d.handles.release(h, err == nil && page.Next != "")
		return page, err
	})
}

func (d *Source) openListing(c *guard.Call, root *folder, path string, at cursor) (*handle, error) {
	place, err := d.openFolder(root, path)
	if err != nil {
		return nil, err
	}
	defer closeFD(place.fd)
	c.Moved()
	names, err := openNamesAt(c, place, at)
	if err != nil {
		return nil, err
	}
	c.Moved()
	return &handle{fd: names.folder.fd, names: names, users: 1}, nil
}

// readPage describes each batch of names as soon as it is read, while the
// attributes that came with it are still in the kernel's cache.
func (d *Source) readPage(c *guard.Call, names *nameReader, began time.Time) (page contract.Page, err error) {
	const smallBatch = 64
	used := 0
	names.threads = d.threads.Load()
	names.readAhead()
	for batch := smallBatch; len(page.Entries) < contract.PageEntries && used < contract.PageBytes; batch = 4 * max(batch, smallBatch) {
		if err := names.fill(1); err != nil || len(names.pending) == 0 {
			return page, err
		}
		c.Moved()
		// Batches start small and follow the entries' weight, which extended attributes can make huge.
		batch = min(batch, contract.PageEntries-len(page.Entries), len(names.pending))
		if used > 0 {
			batch = min(batch, 1+(contract.PageBytes-used)*len(page.Entries)/used)
		}
		entries, err := d.describeAll(c, names.folder, names.pending[:batch], began)
		if err != nil {
			return contract.Page{}, err
		}
		var n int
		n, used = contract.PageLength(entries, used)
		names.pending = names.pending[n:]
		page.Entries = append(page.Entries, slices.DeleteFunc(entries[:n], func(e contract.Entry) bool { return e.Name == "" })...)
	}
	if err = names.fill(cursorNames); len(names.pending) > 0 {
		page.Next = cursorAt(names.pending).String()
	}
	return page, err
}

// describeAll works in parallel, since each name may cost a round trip. It leaves
// a blank entry for each name that has been removed meanwhile.
func (d *Source) describeAll(c *guard.Call, in *folder, names []dirent, began time.Time) ([]contract.Entry, error) {
	entries := make([]contract.Entry, len(names))
	var next atomic.Int64
	var failed atomic.Pointer[error]
	d.threads.Load().spread(len(names)/2-1, func() {
		for failed.Load() == nil && c.Ctx.Err() == nil {
			i := next.Add(1) - 1
			if i >= int64(len(names)) {
				return
			}
			e, err := d.describeListed(c, in, names[i], began)
			if err == nil {
				entries[i] = e
				c.Guard.Heard()
			} else if failure := err; !errors.Is(err, unix.ENOENT) {
				failed.Store(&failure)
			}
		}
	})
	if err := failed.Load(); err != nil {
		return nil, *err
	}
	return entries, c.Ctx.Err()
}

func (d *Source) describeListed(c *guard.Call, in *folder, e dirent, began time.Time) (entry contract.Entry, err error) {
	sync := unix.AT_STATX_SYNC_AS_STAT
	if in.volume.staleListing {
		sync = unix.AT_STATX_FORCE_SYNC
	}
	for range 3 { // a name that is being replaced should not cost the whole page
		if entry, err = d.describe(c, in, e.name, sync, began); !guard.IsTransient(err) {
			break
		}
	}
	if err == nil || errors.Is(err, unix.ENOENT) || !failsAlone(c, in, e, err) {
		return entry, err
	}
	return standIn(e), nil
}

// failsAlone reports whether an error in describing e is that entry's own, and not the source's.
func failsAlone(c *guard.Call, in *folder, e dirent, err error) bool {
	errno, ok := err.(unix.Errno) //nolint:errorlint // anything wrapped is about more than one name
	if !ok || !isOutage(errno) {
		return ok
	}
	if st, err := statAt(in.fd, e.name, unix.AT_STATX_DONT_SYNC); err == nil && volumeIDOf(&st) != in.volume.id {
		return true // a dead mount
	}
	// A damaged file fails as an outage does, but time and again, and in a folder that answers.
	if errno != unix.EIO && errno != unix.ESTALE && errno != unix.EREMOTEIO || c.Failures.Load() < 2 {
		return false
	}
	_, err = statAt(in.fd, "", unix.AT_STATX_FORCE_SYNC)
	return err == nil
}

// standIn is the entry for a name of which only the type is known. A file gets
// one byte and a version that matches none, so that reading it asks the source
// and fails, where an empty file would seem to have been read.
func standIn(e dirent) contract.Entry {
	entry := contract.Entry{Name: e.name, Mode: uint32(e.kind) << 12, Nlink: 1, Mtime: contract.FolderTime, Ctime: contract.FolderTime}
	if e.kind == unix.DT_REG || e.kind == unix.DT_UNKNOWN {
		entry.Mode, entry.Size, entry.Version = unix.S_IFREG, 1, "unknown"
	}
	return entry
}
