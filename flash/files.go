package flash

import (
	"errors"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/emberfs/emberfs/internal/disk"
)

// An openFile is a segment's data file. It may be closed at any time to make
// room for another; calls that are under way then finish, and later ones fail.
type openFile struct {
	disk.File
	segment *segment
	used    atomic.Bool // since the hand last passed
	slot    int         // guarded by openFiles.mu
}

// openFiles keeps the number of open data files within a limit, by the clock algorithm.
type openFiles struct {
	limit int
	mu    sync.Mutex // guards the rest, and changes to segment.file
	slots []*openFile
	hand  int
}

// add makes f its segment's file, and closes another if there are too many.
func (t *openFiles) add(f *openFile) {
	t.mu.Lock()
	var idle *openFile
	for turns := 0; len(t.slots) >= t.limit; turns++ {
		t.hand = (t.hand + 1) % len(t.slots)
		if idle = t.slots[t.hand]; !idle.used.Swap(false) || turns == t.limit {
			t.unlist(idle)
		}
	}
	f.slot, t.slots = len(t.slots), append(t.slots, f)
	f.segment.file.Store(f)
	t.mu.Unlock()
	if idle != nil {
		_ = idle.Close() // errors in writing are Sync's to report
	}
}

func (t *openFiles) unlist(f *openFile) {
	last := t.slots[len(t.slots)-1]
	last.slot, t.slots[f.slot] = f.slot, last
	t.slots = t.slots[:len(t.slots)-1]
	f.segment.file.Store(nil)
}

func (t *openFiles) close(g *segment) {
	t.mu.Lock()
	f := g.file.Load()
	if f != nil {
		t.unlist(f)
	}
	t.mu.Unlock()
	if f != nil {
		_ = f.Close()
	}
}

func (s *Store) dataFile(g *segment, flag int) (disk.File, error) {
	if f := g.file.Load(); f != nil {
		if !f.used.Load() { // a store each time would make readers fight over its memory
			f.used.Store(true)
		}
		return f.File, nil
	}
	g.files.Lock()
	defer g.files.Unlock()
	if g.shut {
		return nil, fs.ErrNotExist
	}
	if f := g.file.Load(); f != nil {
		return f.File, nil
	}
	f, err := s.openInDir(fileName(g.id, dataSuffix), os.O_RDWR|flag, !s.buffered.Load())
	if err == nil {
		s.open.add(&openFile{File: f, segment: g})
	}
	return f, err
}

// withData calls use on the data file. It tries again if the file was closed
// under it, or if the file system turns out to refuse direct I/O.
func (s *Store) withData(g *segment, flag int, use func(disk.File) error) error {
	for refusals := 0; ; {
		f, err := s.dataFile(g, flag)
		if err == nil {
			err = use(f)
		}
		switch {
		case errors.Is(err, fs.ErrClosed):
		case errors.Is(err, syscall.EINVAL) && refusals < 2:
			refusals++
			if !s.buffered.Swap(true) {
				s.health.log.Warn("the cache's file system refuses direct I/O; using buffered I/O")
			}
			s.open.close(g)
		default:
			return err
		}
	}
}

// indexFile opens the index for writing. The caller closes it.
func (s *Store) indexFile(g *segment) (disk.File, error) {
	g.files.Lock()
	defer g.files.Unlock()
	if g.shut {
		return nil, fs.ErrNotExist
	}
	return s.openInDir(fileName(g.id, indexSuffix), os.O_WRONLY|os.O_CREATE, false)
}

// shutFiles ends the opening and creating of a segment's files.
func (g *segment) shutFiles() {
	g.files.Lock()
	defer g.files.Unlock()
	g.shut = true
}

func (s *Store) deleteFiles(g *segment) error {
	g.shutFiles()
	if f := g.file.Load(); f != nil {
		_ = f.Truncate(0) // or a read in progress would keep the space in use
	}
	s.open.close(g)
	return errors.Join(s.deleteFile(fileName(g.id, indexSuffix)), s.deleteFile(fileName(g.id, dataSuffix)))
}
