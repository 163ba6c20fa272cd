package flash

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/emberfs/emberfs/internal/disk"
	"github.com/emberfs/emberfs/policy"
)

const (
	maxOpenFiles = 512
	// entryOverhead is the most that an entry takes outside its segment: a
	// record to add it, one to remove it, and its rank.
	entryOverhead = 2*recordSize + rankSize
)

// A segment is a data file and its index file.
type segment struct {
	id policy.SegmentID

	// Guarded by Store.mu.
	end, entries int64    // of the data, and how many were ever added
	batches      []*batch // not yet on disk
	records      []byte   // not yet in the index file
	sealed       bool
	forgotten    bool // the queue has released it, and its files are to be deleted

	file atomic.Pointer[disk.File] // the data file while it is open

	files    sync.Mutex // orders the creation of the two files against their deletion
	deleted  bool       // guarded by files
	indexEnd int64      // guarded by Store.checkpointing
}

// diskUse is the most that a segment can occupy. The extra page is for the file system's map of extents.
func diskUse(dataSize, entries int64) int64 {
	return disk.RoundUp(dataSize) + disk.RoundUp(entries*entryOverhead) + disk.Page
}

func (g *segment) diskUse() int64 { return diskUse(g.end, g.entries) }

func (s *Store) path(name string) string { return filepath.Join(s.opts.Dir, name) }

// record queues a record for the next checkpoint. The caller holds mu.
func (s *Store) record(g *segment, r indexRecord) {
	g.records = r.appendTo(g.records)
	s.dirty[g] = struct{}{}
}

// dataFile returns the segment's data file, which may be closed at any time to make room for another.
func (s *Store) dataFile(g *segment, flag int) (disk.File, error) {
	if f := g.file.Load(); f != nil {
		return *f, nil
	}
	g.files.Lock()
	defer g.files.Unlock()
	if g.deleted {
		return nil, fs.ErrNotExist
	}
	if f := g.file.Load(); f != nil {
		return *f, nil
	}
	f, err := s.opts.Open(s.path(fileName(g.id, dataSuffix)), os.O_RDWR|flag, !s.buffered.Load())
	if err != nil {
		return nil, err
	}
	g.file.Store(&f)

	s.filesMu.Lock()
	var oldest *segment
	if s.openFiles = append(s.openFiles, g); len(s.openFiles) > maxOpenFiles {
		oldest = s.openFiles[0]
	}
	s.filesMu.Unlock()
	if oldest != nil {
		s.closeFile(oldest)
	}
	return f, nil
}

// withData calls use on the data file. It tries again if the file was closed
// under it, or if the file system turns out to refuse direct I/O.
func (s *Store) withData(g *segment, flag int, use func(disk.File) error) (err error) {
	for range 3 {
		var f disk.File
		if f, err = s.dataFile(g, flag); err == nil {
			err = use(f)
		}
		if errors.Is(err, syscall.EINVAL) {
			if !s.buffered.Swap(true) {
				s.health.log.Warn("the cache's file system refuses direct I/O; using buffered I/O")
			}
			s.closeFile(g)
		} else if !errors.Is(err, fs.ErrClosed) {
			break
		}
	}
	return err
}

func (s *Store) closeFile(g *segment) {
	s.filesMu.Lock()
	s.openFiles = slices.DeleteFunc(s.openFiles, func(open *segment) bool { return open == g })
	f := g.file.Swap(nil)
	s.filesMu.Unlock()
	if f != nil {
		_ = (*f).Close() // errors in writing are Sync's to report
	}
}

// forget drops a segment's entries. Its space comes free when the reclaimer
// has deleted its files. The caller holds mu.
func (s *Store) forget(g *segment) {
	if g.forgotten {
		return
	}
	s.queue.Release(g.id)
	g.forgotten, g.records, s.orderStale = true, nil, true
	s.doomed = append(s.doomed, g)
	delete(s.dirty, g)
	s.noteSealed(g.id)
	s.flushSealed()
	s.wakeReclaimer()
}

func (s *Store) deleteFiles(g *segment) error {
	g.files.Lock()
	defer g.files.Unlock()
	g.deleted = true
	if f := g.file.Load(); f != nil {
		_ = (*f).Truncate(0) // or a read in progress would keep the space in use
	}
	s.closeFile(g)
	return errors.Join(s.deleteFile(fileName(g.id, indexSuffix)), s.deleteFile(fileName(g.id, dataSuffix)))
}

func (s *Store) deleteFile(name string) error {
	if err := os.Remove(s.path(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
