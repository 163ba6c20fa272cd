package flash

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/emberfs/emberfs/internal/disk"
)

// checkpointEvery bounds what a crash loses.
const checkpointEvery = 2 * time.Second

// keep is the keeper goroutine. It starts and stops the other two.
func (s *Store) keep(started chan<- error) {
	defer close(s.stopped)
	err := s.attach()
	if errors.As(err, new(refusal)) {
		started <- err
		return
	}
	if err != nil {
		s.trouble(err)
	}
	started <- nil

	var reclaimer, writer sync.WaitGroup
	reclaimer.Go(s.reclaimSegments)
	writer.Go(s.write)
	tick := time.NewTicker(checkpointEvery)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			if err := s.attach(); err != nil {
				s.trouble(err)
			} else {
				s.checkpoint()
				s.saveOrder(false)
			}
		case done := <-s.syncs:
			s.checkpoint()
			close(done)
		case <-s.stop:
			reclaimer.Wait()
			s.detach()
			close(s.writes)
			writer.Wait()
			return
		}
	}
}

// detach saves everything and lets go of the directory.
func (s *Store) detach() {
	s.mu.Lock()
	attached := s.attached
	s.attached = false
	s.mu.Unlock()
	s.checkpoint()
	if attached {
		s.saveOrder(true)
	}
	s.mu.Lock()
	segments := slices.Collect(maps.Values(s.segments))
	for _, g := range segments {
		s.queue.Release(g.id)
		g.forgotten = true
	}
	s.mu.Unlock()
	for _, g := range segments {
		s.closeFile(g)
	}
	s.unlock()
}

// checkpoint makes what has been put and removed so far durable. An active
// segment gets what its batch holds, and stays active.
func (s *Store) checkpoint() {
	s.checkpointing.Lock()
	defer s.checkpointing.Unlock()

	s.mu.Lock()
	for len(s.filling) > 0 {
		s.flush(s.filling[0])
	}
	written, records := s.lastFlushed, map[*segment][]byte{}
	for g := range s.dirty {
		records[g], g.records = g.records, nil
	}
	clear(s.dirty)
	s.mu.Unlock()
	if len(records) == 0 {
		return
	}
	if written != nil {
		<-written
	}

	// All the writes come before the first sync, so that one commit of the
	// file system's journal serves them all.
	failures := map[*segment]error{}
	for g := range records {
		failures[g] = s.appendIndex(g, records[g])
	}
	for g, err := range failures {
		if err == nil {
			failures[g] = s.syncSegment(g)
		}
	}
	_ = s.withFile(".", os.O_RDONLY, disk.File.Sync) // some file systems cannot sync a directory

	s.mu.Lock()
	defer s.mu.Unlock()
	for g, err := range failures {
		if err == nil {
			g.indexEnd += int64(len(records[g]))
			s.counts.WrittenBytes += int64(len(records[g]))
			continue
		}
		if g.forgotten {
			continue
		}
		s.counts.Errors++
		s.health.writeFailed(err)
		if errors.Is(err, fs.ErrNotExist) {
			s.forget(g)
		} else {
			g.records, s.dirty[g] = append(records[g], g.records...), struct{}{}
		}
	}
}

func (s *Store) appendIndex(g *segment, records []byte) error {
	g.files.Lock()
	defer g.files.Unlock()
	if g.deleted || len(records) == 0 {
		return nil
	}
	return s.withFile(fileName(g.id, indexSuffix), os.O_WRONLY|os.O_CREATE, func(f disk.File) error {
		_, err := f.WriteAt(records, g.indexEnd)
		return err
	})
}

func (s *Store) syncSegment(g *segment) error {
	if err := s.withData(g, 0, disk.File.Sync); err != nil {
		return err
	}
	return s.withFile(fileName(g.id, indexSuffix), os.O_WRONLY, disk.File.Sync)
}

func (s *Store) withFile(name string, flag int, use func(disk.File) error) error {
	f, err := s.opts.Open(s.path(name), flag, false)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

// saveOrder rewrites the order file. Ranks take a walk over every entry, so
// only the final save has them.
func (s *Store) saveOrder(final bool) {
	s.mu.Lock()
	if !s.orderStale && !final {
		s.mu.Unlock()
		return
	}
	s.orderStale = false
	var order []orderedSegment
	for _, g := range s.queue.Order() {
		o := orderedSegment{Segment: g}
		if final {
			for object := range s.queue.Objects(g.ID) {
				if object.Rank != 0 {
					o.addRank(object)
				}
			}
		}
		order = append(order, o)
	}
	s.mu.Unlock()
	err := s.withFile(orderName, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, func(f disk.File) error {
		_, err := f.WriteAt(encodeOrder(order), 0)
		return errors.Join(err, f.Sync())
	})
	if err != nil {
		s.trouble(err)
	}
}
