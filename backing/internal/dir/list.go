package dir

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
)

// statThreads describe a page's entries at once, since each may cost a round trip.
const statThreads = 16

// Recent kernels size a FUSE directory request by the caller's buffer.
var direntBuffers = sync.Pool{New: func() any { return new([64 << 10]byte) }}

// A dirent is a name in a folder. As a cursor, it is the first name of its page.
type dirent struct {
	name   string
	offset int64 // seek here to read it
	kind   byte
}

func (e dirent) cursor() string { return strconv.FormatInt(e.offset, 10) + "/" + e.name }

func parseDirCursor(cursor string) (e dirent, ok bool) {
	offset, name, _ := strings.Cut(cursor, "/")
	n, err := strconv.ParseInt(offset, 10, 64)
	return dirent{name: name, offset: n}, cursor == "" || err == nil && contract.ValidName(name)
}

// A nameReader reads an open directory.
type nameReader struct {
	fd      int
	offset  int64    // of the first name that the kernel has not returned yet
	pending []dirent // read, and not yet consumed
}

// peek returns the next names without consuming them, or none at the end.
func (r *nameReader) peek() ([]dirent, error) {
	buffer := direntBuffers.Get().(*[64 << 10]byte)
	defer direntBuffers.Put(buffer)
	for len(r.pending) == 0 {
		n, err := uninterrupted(func() (int, error) { return unix.Getdents(r.fd, buffer[:]) })
		if err != nil || n == 0 {
			return nil, err
		}
		// struct linux_dirent64: inode (8), next offset (8), length (2), type (1), name and NUL.
		for rest := buffer[:n]; len(rest) > 0; {
			length := binary.NativeEndian.Uint16(rest[16:])
			name, _, _ := bytes.Cut(rest[19:length], []byte{0})
			if e := (dirent{string(name), r.offset, rest[18]}); contract.ValidName(e.name) {
				r.pending = append(r.pending, e)
			}
			r.offset = int64(binary.NativeEndian.Uint64(rest[8:]))
			rest = rest[length:]
		}
	}
	return r.pending, nil
}

func (r *nameReader) seek(offset int64) error {
	r.offset, r.pending = offset, nil
	_, err := unix.Seek(r.fd, offset, io.SeekStart)
	return err
}

// resume moves a new descriptor to a cursor. On some file systems an offset
// is a mere count, or means nothing after a remount, so the name has the last word.
func (r *nameReader) resume(c *guard.Call, at dirent) error {
	if r.seek(at.offset) == nil {
		if names, err := r.peek(); err == nil && len(names) > 0 && names[0].name == at.name {
			return nil
		}
	}
	if err := r.seek(0); err != nil {
		return err
	}
	for c.Ctx.Err() == nil {
		names, err := r.peek()
		if err != nil {
			return err
		}
		if len(names) == 0 {
			return r.seek(at.offset) // the name has been removed since
		}
		c.Moved()
		if i := slices.IndexFunc(names, func(e dirent) bool { return e.name == at.name }); i >= 0 {
			r.pending = names[i:]
			return nil
		}
		r.pending = nil
	}
	return c.Ctx.Err()
}

// A lister is a folder that is being listed. Both of its parts hold the same descriptor.
type lister struct {
	folder *folder
	names  nameReader
}

func (d *Source) List(ctx context.Context, path, cursor string) (contract.Page, error) {
	if err := contract.CheckPath(path); err != nil {
		return contract.Page{}, err
	}
	at, ok := parseDirCursor(cursor)
	if !ok {
		return contract.Page{}, contract.BadCursor(path)
	}
	return inSource(ctx, d, path, func(c *guard.Call, root *folder) (page contract.Page, err error) {
		began := time.Now()
		h := d.handles.acquire(handleKey{path: path, cursor: cursor})
		if h == nil {
			if h, err = d.openLister(c, root, path, at); err != nil {
				return contract.Page{}, err
			}
		}
		page, err = d.readPage(c, h.lister, began)
		if err == nil && len(page.Entries) == 0 {
			err = root.alive(unix.AT_STATX_FORCE_SYNC) // a folder is empty only if the root is there
		}
		h.key = handleKey{path: path, cursor: page.Next}
		d.handles.release(h, err == nil && page.Next != "")
		return page, err
	})
}

func (d *Source) openLister(c *guard.Call, root *folder, path string, at dirent) (*handle, error) {
	f, err := d.openFolder(root, path)
	if err != nil {
		return nil, err
	}
	place := f.fd
	defer closeFD(place)
	if f.fd, err = openForReading(place, ".", unix.O_DIRECTORY); err != nil {
		return nil, err
	}
	c.Moved()
	l := &lister{folder: f, names: nameReader{fd: f.fd}}
	if at.name != "" {
		if err := l.names.resume(c, at); err != nil {
			closeFD(f.fd)
			return nil, err
		}
	}
	return &handle{fd: f.fd, lister: l, users: 1}, nil
}

// readPage describes each batch of names as soon as it is read, while the
// attributes that came with it are still in the kernel's cache.
func (d *Source) readPage(c *guard.Call, l *lister, began time.Time) (contract.Page, error) {
	var page contract.Page
	for used, batch := 0, 64; ; batch *= 4 {
		names, err := l.names.peek()
		if err != nil || len(names) == 0 {
			return page, err
		}
		c.Moved()
		if len(page.Entries) >= contract.PageEntries || used >= contract.PageBytes {
			page.Next = names[0].cursor()
			return page, nil
		}
		// Batches start small and follow the entries' weight, which extended attributes can make huge.
		batch = min(batch, contract.PageEntries-len(page.Entries), len(names))
		if used > 0 {
			batch = min(batch, 1+(contract.PageBytes-used)*len(page.Entries)/used)
		}
		entries, err := d.describeAll(c, l.folder, names[:batch], began)
		if err != nil {
			return contract.Page{}, err
		}
		var n int
		n, used = contract.PageLength(entries, used)
		l.names.pending = names[n:]
		page.Entries = append(page.Entries, slices.DeleteFunc(entries[:n], func(e contract.Entry) bool { return e.Name == "" })...)
		batch = max(batch, 64)
	}
}

// describeAll leaves a blank entry for each name that has been removed meanwhile.
func (d *Source) describeAll(c *guard.Call, in *folder, names []dirent, began time.Time) ([]contract.Entry, error) {
	entries := make([]contract.Entry, len(names))
	var next atomic.Int64
	var failed atomic.Pointer[error]
	d.threads.Load().spread(min(statThreads, len(names)/2)-1, func() {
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
	if err == nil || errors.Is(err, unix.ENOENT) || e.kind != unix.DT_DIR {
		return entry, err
	}
	// Nor should a mount in the folder that is dead, or closed to this user.
	st, cachedErr := statAt(in.fd, e.name, unix.AT_STATX_DONT_SYNC)
	_, searchErr := statAt(in.fd, ".", unix.AT_STATX_DONT_SYNC)
	if cachedErr == nil && volumeIDOf(&st) != in.volume.id || errors.Is(err, unix.EACCES) && searchErr == nil {
		return contract.Entry{Name: e.name, Mode: unix.S_IFDIR, Nlink: 1, Mtime: contract.FolderTime, Ctime: contract.FolderTime}, nil
	}
	return entry, err
}
