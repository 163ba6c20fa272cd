package dir

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
)

// Recent kernels size a FUSE directory request by the caller's buffer, so a
// folder that has proved long is read with one that holds over a page of entries.
const shortRead, longRead = 64 << 10, 256 << 10

var (
	shortBuffers = sync.Pool{New: func() any { return new(make([]byte, shortRead)) }}
	longBuffers  = sync.Pool{New: func() any { return new(make([]byte, longRead)) }}
)

// cursorNames is how many names a cursor holds, since some may be removed before it is used.
const cursorNames = 4

// A dirent is a name in a folder.
type dirent struct {
	name   string
	offset int64 // seek here to read it
	kind   byte
}

// A cursor is where a page begins. Its text is OFFSET/NAME[/NAME...].
type cursor struct {
	offset int64
	names  []string // the page's first; none at the start of the folder
}

func cursorAt(next []dirent) cursor {
	at := cursor{offset: next[0].offset}
	for _, e := range next[:min(len(next), cursorNames)] {
		at.names = append(at.names, e.name)
	}
	return at
}

func (at cursor) String() string {
	return strconv.FormatInt(at.offset, 10) + "/" + strings.Join(at.names, "/")
}

func parseCursor(text string) (at cursor, ok bool) {
	if text == "" {
		return cursor{}, true
	}
	offset, names, _ := strings.Cut(text, "/")
	n, err := strconv.ParseInt(offset, 10, 64)
	return cursor{n, strings.Split(names, "/")}, err == nil && names != "" && contract.CheckPath(names) == nil
}

// A nameReader reads a folder through a descriptor of its own, which its user closes.
//
// sshfs fetches a folder once for each descriptor, at the first read. It aborts
// if that read is not at the start, and a later one at the start finds nothing.
// So a reader never begins with a seek there, and never goes back to the start.
type nameReader struct {
	folder  *folder
	offset  int64    // of the first name that the kernel has not returned yet
	count   int      // of the names that it has returned
	ended   bool     // it has returned the last
	pending []dirent // read, and not yet consumed

	threads *threadPool // nil until it is to read ahead
	ahead   chan batch  // nil unless a read is under way
}

// A batch is the result of one system call.
type batch struct {
	names  []dirent
	offset int64 // of the name after them
	ended  bool
	err    error
}

func openNames(place *folder) (*nameReader, error) {
	fd, err := openForReading(place.fd, ".", unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	f := *place
	f.fd = fd
	return &nameReader{folder: &f}, nil
}

// fill reads until n names are pending, or the folder ends.
func (r *nameReader) fill(n int) error {
	for len(r.pending) < n && !r.ended {
		if err := r.readMore(); err != nil {
			return err
		}
	}
	return nil
}

// readMore takes the result of one system call, and only appends to pending.
// After an error, even EINTR, the reader is of no more use.
func (r *nameReader) readMore() error {
	var b batch
	if r.ahead != nil {
		b, r.ahead = <-r.ahead, nil
	} else {
		b = readBatch(r.folder.fd, r.offset, r.buffers())
	}
	r.pending, r.count, r.offset, r.ended = append(r.pending, b.names...), r.count+len(b.names), b.offset, b.ended
	if b.err == nil {
		r.readAhead()
	}
	return b.err
}

// readAhead starts the next system call. A folder can only be read in order, so
// that should not wait while names are described, or for the next page to be asked for.
func (r *nameReader) readAhead() {
	if r.threads == nil || r.ahead != nil || r.ended || len(r.pending) > 3*contract.PageEntries {
		return
	}
	fd, err := unix.FcntlInt(uintptr(r.folder.fd), unix.F_DUPFD_CLOEXEC, 0) // since the user may close its own meanwhile
	if err != nil {
		return
	}
	ahead, offset, buffers := make(chan batch, 1), r.offset, r.buffers()
	if r.threads.lend(func() {
		b := readBatch(fd, offset, buffers)
		closeFD(fd)
		ahead <- b
	}) {
		r.ahead = ahead
	} else {
		closeFD(fd)
	}
}

func (r *nameReader) buffers() *sync.Pool {
	if r.count >= contract.PageEntries/4 && r.folder.volume.fuse {
		return &longBuffers
	}
	return &shortBuffers
}

// readBatch reads from a descriptor that stands at an offset.
func readBatch(fd int, offset int64, buffers *sync.Pool) batch {
	buffer := buffers.Get().(*[]byte)
	defer buffers.Put(buffer)
	n, err := unix.Getdents(fd, *buffer)
	if err != nil {
		return batch{err: err}
	}
	b := batch{offset: offset, ended: n == 0}
	// struct linux_dirent64: inode (8), next offset (8), length (2), type (1), name and NUL.
	for rest := (*buffer)[:n]; len(rest) > 0; {
		length := binary.NativeEndian.Uint16(rest[16:])
		name, _, _ := bytes.Cut(rest[19:length], []byte{0})
		if e := (dirent{string(name), b.offset, rest[18]}); contract.ValidName(e.name) {
			b.names = append(b.names, e)
		}
		b.offset = int64(binary.NativeEndian.Uint64(rest[8:]))
		rest = rest[length:]
	}
	return b
}

func (r *nameReader) seek(offset int64) error {
	r.offset, r.pending, r.ended = offset, nil, false
	_, err := unix.Seek(r.folder.fd, offset, io.SeekStart)
	return err
}

// openNamesAt returns a reader that stands at a cursor. On some file systems an
// offset is a mere count, or means nothing after a remount, so the names have the last word.
//
// A name that was removed and made again may stand anywhere. So two of the
// cursor's names together are sought first, and one alone only after that.
func openNamesAt(c *guard.Call, place *folder, at cursor) (*nameReader, error) {
	r, err := openNames(place)
	if err != nil || len(at.names) == 0 || r.jump(at) {
		return r, err
	}
	for together := min(len(at.names), 2); together > 0; together-- {
		closeFD(r.folder.fd)
		if r, err = openNames(place); err != nil {
			return nil, err
		}
		var found bool
		if found, err = r.search(c, at, together); found {
			return r, nil
		} else if err != nil {
			break
		}
	}
	if err == nil && r.folder.volume.countsNames { // going by the offset would skip a name for each that was removed before it
		err = fmt.Errorf("the names at which the listing of %q goes on are gone: %w", r.folder.path, contract.ErrChanged)
	}
	if err == nil {
		err = r.seek(at.offset)
	}
	if err != nil {
		closeFD(r.folder.fd)
		return nil, err
	}
	return r, nil
}

// jump reports whether the cursor's offset still leads to its first name.
func (r *nameReader) jump(at cursor) bool {
	if at.offset == 0 || r.folder.volume.fuse && r.readMore() != nil {
		return false
	}
	return r.seek(at.offset) == nil && r.fill(1) == nil && len(r.pending) > 0 && r.pending[0].name == at.names[0]
}

// search reads on to the first place where so many of the cursor's names stand together.
func (r *nameReader) search(c *guard.Call, at cursor, together int) (found bool, err error) {
	foreign := func(e dirent) bool { return !slices.Contains(at.names, e.name) }
	for !r.ended {
		if err := cmp.Or(c.Ctx.Err(), r.readMore()); err != nil {
			return false, err
		}
		for c.Moved(); len(r.pending) >= together; r.pending = r.pending[1:] {
			if !slices.ContainsFunc(r.pending[:together], foreign) {
				return true, nil
			}
		}
	}
	return false, nil
}
