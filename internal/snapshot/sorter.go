package snapshot

import (
	"context"
	"iter"
	"os"
	"slices"
	"sync"
)

const (
	// runBytes is the memory of the records that are sorted at a time.
	runBytes = 32 << 20
	// maxRuns are merged at once. Each takes a descriptor and a decoded block.
	maxRuns = 128
)

// A sorter is an external merge sort. It takes records in any order and from any
// goroutine, and spills sorted runs to files that have no name, in the snapshot's own format.
type sorter struct {
	dir      string
	runBytes int

	mu      sync.Mutex // guards the rest
	records []*Record
	bytes   int
	runs    []run
}

type run struct {
	file *os.File
	*Reader
}

// add takes over the records.
func (s *sorter) add(ctx context.Context, records []Record) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range records {
		s.records = append(s.records, &records[i])
		s.bytes += recordMemory + len(records[i].Folder) + records[i].Weight()
	}
	if s.bytes < s.runBytes {
		return nil
	}
	return s.spill(ctx)
}

// spill writes the records in memory to a new run. If there are too many runs, it merges them into that too.
func (s *sorter) spill(ctx context.Context) error {
	file, err := os.CreateTemp(s.dir, ".emberfs-run-")
	if err != nil {
		return err
	}
	_ = os.Remove(file.Name()) // at worst it stays
	var merged []run
	if len(s.runs) >= maxRuns {
		merged, s.runs = s.runs, nil
		defer closeRuns(merged)
	}
	s.runs = append(s.runs, run{file: file})
	if err := s.writeTo(ctx, newWriter(file, Info{}, Record{}), merged); err != nil {
		return err
	}
	s.records, s.bytes = nil, 0
	s.runs[len(s.runs)-1].Reader, err = Open(file, "a temporary file")
	return err
}

// finish writes all the records. The caller adds no more.
func (s *sorter) finish(ctx context.Context, w *writer) error { return s.writeTo(ctx, w, s.runs) }

func (s *sorter) close() { closeRuns(s.runs) }

func closeRuns(runs []run) {
	for _, r := range runs {
		r.file.Close()
	}
}

// writeTo writes the records in memory and those of some runs. Of several with one key it keeps the first.
func (s *sorter) writeTo(ctx context.Context, w *writer, runs []run) error {
	slices.SortFunc(s.records, precedence)
	inputs := []iter.Seq2[*Record, error]{func(yield func(*Record, error) bool) {
		for i := 0; i < len(s.records) && yield(s.records[i], nil); i++ {
		}
	}}
	for _, r := range runs {
		inputs = append(inputs, r.All())
	}
	var last *Record
	for r, err := range merge(inputs) {
		if err == nil && (last == nil || compare(last, r) != 0) {
			last, err = r, w.add(r)
		}
		if err == nil && w.block.records == 0 {
			err = ctx.Err()
		}
		if err != nil {
			return err
		}
	}
	return w.finish()
}

// precedence is the order of the keys, and then puts a folder before a file of its name, which it hides.
func precedence(a, b *Record) int {
	switch order := compare(a, b); {
	case order != 0 || a.IsFolder() == b.IsFolder():
		return order
	case a.IsFolder():
		return -1
	}
	return 1
}

// merge yields the records of sorted inputs by precedence. After an error it ends.
func merge(inputs []iter.Seq2[*Record, error]) iter.Seq2[*Record, error] {
	type head struct {
		record *Record
		next   func() (*Record, error, bool)
	}
	return func(yield func(*Record, error) bool) {
		var heads []head // sorted, the next record last
		advance := func(next func() (*Record, error, bool)) error {
			record, err, ok := next()
			if ok && err == nil {
				at, _ := slices.BinarySearchFunc(heads, record, func(h head, r *Record) int { return precedence(r, h.record) })
				heads = slices.Insert(heads, at, head{record, next})
			}
			return err
		}
		var err error
		for i := 0; i < len(inputs) && err == nil; i++ {
			next, stop := iter.Pull2(inputs[i])
			defer stop()
			err = advance(next)
		}
		for len(heads) > 0 && err == nil {
			first := heads[len(heads)-1]
			heads = heads[:len(heads)-1]
			if !yield(first.record, nil) {
				return
			}
			err = advance(first.next)
		}
		if err != nil {
			yield(nil, err)
		}
	}
}
