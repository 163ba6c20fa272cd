package flash

// What a restart finds follows from three rules.
//
//   - A segment's data is synced before the records that name it are written.
//   - Survivors are checkpointed before the segment that they left is deleted.
//   - An entry that was moved or evicted gets no tombstone, so its old copy is
//     dead only once its segment's deletion is durable. The reclaimer therefore
//     answers Sync itself, between two segments, when no such copy is left.

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sync/errgroup"

	"github.com/emberfs/emberfs/internal/disk"
)

// A syncRequest stands for all the calls of Flush since the last one was taken up.
type syncRequest struct {
	done chan struct{}
	err  error
}

func (r *syncRequest) answer(err error) {
	if r != nil {
		r.err = err
		close(r.done)
	}
}

// Sync is Flush for a caller that leaves a failure to the log.
func (s *Store) Sync() { _ = s.Flush() }

// Flush makes everything put and removed so far durable, and waits for as long
// as the disk makes progress. Its errors include a write that failed earlier,
// unless Put has taken entries again since.
func (s *Store) Flush() error {
	if s == nil {
		return nil
	}
	s.lock()
	if s.closed {
		s.unlock()
		return nil
	}
	if s.asked == nil {
		s.asked = &syncRequest{done: make(chan struct{})}
	}
	request := s.asked
	s.unlock()
	s.wakeReclaimer()

	err := errStalled
	if s.await(request.done, patience) {
		err = request.err
	} else {
		s.trouble(err)
	}
	if err != nil {
		return fmt.Errorf("the flash cache could not be saved: %w", err)
	}
	return nil
}

func (s *Store) answerSync() {
	s.lock()
	request, attached := s.asked, s.attached
	s.asked = nil
	s.unlock()
	if !attached {
		request.answer(errDetached)
	} else if request != nil {
		request.answer(s.save(false))
	}
}

// save makes everything durable. No segment may be half emptied.
func (s *Store) save(final bool) error {
	err := cmp.Or(s.deleteDoomed(), s.checkpoint(), s.saveOrder(final), s.savePinList())
	s.lock()
	defer s.unlock()
	err, s.lost = cmp.Or(s.lost, err), nil
	return err
}

// parallelFiles is how many files a checkpoint or a start works on at once.
// Syncs that overlap share a commit of the file system's journal.
func (s *Store) parallelFiles() int {
	return min(16*s.opts.Budget.FlashWriters, max(1, s.opts.Budget.FlashFiles/4))
}

// checkpoint makes the data, records and deletions so far durable. An active
// segment gets what its batch holds, and stays active.
func (s *Store) checkpoint() error {
	s.checkpointing.Lock()
	defer s.checkpointing.Unlock()
	s.lock()
	dirty := s.dirty
	s.dirty = map[*segment]struct{}{}
	s.unlock()

	var saving errgroup.Group
	saving.SetLimit(s.parallelFiles())
	for g := range dirty {
		saving.Go(func() error { return s.saveSegment(g) })
	}
	return cmp.Or(saving.Wait(), s.syncNames())
}

func (s *Store) saveSegment(g *segment) error {
	s.lock()
	batches, records, unsynced := s.flushAll(g), g.records, g.unsynced
	g.records, g.unsynced = nil, false
	delete(s.dirty, g)
	s.unlock()

	awaitWritten(batches)
	var err error
	if unsynced {
		err = s.withData(g, 0, disk.File.Sync)
		s.stepped()
	}
	if err == nil {
		err = s.appendIndex(g, records)
		s.stepped()
	}

	s.lock()
	defer s.unlock()
	switch {
	case err == nil:
		g.indexEnd += int64(len(records))
		s.counts.WrittenBytes += int64(len(records))
	case g.forgotten:
		err = nil
	case errors.Is(err, fs.ErrNotExist):
		s.writeFailed(err)
		s.lost = err
		s.forget(g)
	default:
		s.writeFailed(err)
		g.records, g.unsynced, s.dirty[g] = append(records, g.records...), g.unsynced || unsynced, struct{}{}
	}
	return err
}

func (s *Store) appendIndex(g *segment, records []byte) error {
	if len(records) == 0 {
		return nil
	}
	f, err := s.indexFile(g)
	if err != nil {
		return err
	}
	if g.indexEnd == 0 {
		s.namesChanged.Store(true) // for the data file too
	}
	if _, err = f.WriteAt(records, g.indexEnd); err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}
