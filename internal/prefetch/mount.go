package prefetch

import (
	"errors"
	"io"
	"iter"

	"github.com/emberfs/emberfs/internal/blocks"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/recording"
)

// maxPagesPerMiss is how many more pages of a long folder one lookup's miss pays for.
const maxPagesPerMiss = creditMultiple

// A mount is the world of a Prefetcher's engine. It belongs to the engine's goroutine.
type mount struct {
	*Prefetcher
	recalls []blocks.Range
}

func (m *mount) open(path string, e meta.Entry) blocks.File {
	return m.cache.Open(path, new(e.Unpack()))
}

func (m *mount) limits() blocks.Limits { return m.cache.Limits() }

func (m *mount) recall(r blocks.Range) { m.recalls = append(m.recalls, r) }

// flush starts the recalls together, so that files that lie together on flash share a request.
func (m *mount) flush() {
	if len(m.recalls) > 0 {
		m.cache.Recall(m.recalls)
		m.recalls = nil
	}
}

func (m *mount) place(folder, name string) (*meta.Page, int) { return m.tree.Place(folder, name) }

func (m *mount) cachedPages(folder string) iter.Seq[*meta.Page] { return m.tree.Cached(folder) }

func (m *mount) isListed(folder string) bool { return m.tree.IsListed(folder) }

func (m *mount) list(folder string, previous *meta.Page, then func(*meta.Page)) {
	go func() {
		page := m.tree.Prefetch(folder, previous)
		m.post(m.ctx, func(*engine) { then(page) })
	}()
}

func (m *mount) listNow(folder string) { go m.tree.PrefetchNow(folder) }

func (m *mount) lookUp(path string, then func(meta.Entry, bool)) {
	go func() {
		e, found := m.tree.PrefetchPath(path)
		m.post(m.ctx, func(*engine) { then(e, found) })
	}()
}

// listMore starts slowly, so that a few lookups do not list a huge folder. Where
// a page costs as much as several lookups, it takes that many to pay for one.
func (m *mount) listMore(folder, name string, misses int) {
	if price := m.tree.LookupsPerPage(folder); price == 1 {
		m.tree.PrefetchPages(folder, name, min(misses/2, maxPagesPerMiss))
	} else if misses%price == 0 && misses >= 2*creditMultiple {
		m.tree.PrefetchPages(folder, name, 1)
	}
}

func (m *mount) announce(folder string, files, bytes int64) {
	m.opts.Log.Info("a data set is being read in random order; fetching the rest in the background",
		"folder", "/"+folder, "files", files, "bytes", bytes)
}

func (m *mount) readSteps(n int, then func([]recording.Step, bool)) {
	go func() {
		var steps []recording.Step
		var err error
		for len(steps) < n && err == nil {
			var step recording.Step
			if step, err = m.opts.Replay.Next(); err == nil {
				steps = append(steps, step)
			}
		}
		if err != nil && !errors.Is(err, io.EOF) && m.ctx.Err() == nil {
			m.opts.Log.Warn("the replay ends early", "error", err)
		}
		m.post(m.ctx, func(*engine) { then(steps, err != nil) })
	}()
}

func (m *mount) announceReplayed(steps, skipped int) {
	m.opts.Log.Info("all of the replay has been asked for", "steps", steps, "reads_of_changed_or_missing_files", skipped)
}
