package s3

// A scan lists every key, without a delimiter. It begins as one range of keys, which
// is split as its pages show how dense the keys are (package keyrange).
//
// Ranges are right only if the store sorts by bytes. So each page must be in order,
// and the first key past the end of a range must be the first of the next. If either
// fails, the scan starts again as one range, which is right in any order.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/internal/keyrange"
	"github.com/emberfs/emberfs/internal/ranges"
)

const (
	// parallelRanges list about 300,000 keys a second from a cloud store, which is as fast as they can be sorted.
	parallelRanges = 32
	// Each range ends in a page that is partly wasted. So they grow longer as the scan goes on, up to this many pages.
	maxRangePages = 64
	// rememberedPages are those that the density of the keys is estimated from.
	rememberedPages = 6
)

var _ ranges.Scanner[contract.Entry] = (*Source)(nil)

type scan struct {
	*Source
	versions bool
	at       time.Time
	visit    func([]contract.Entry, []string) error
	sawID    atomic.Bool

	serial bool
	group  *errgroup.Group

	mu            sync.Mutex // guards the rest
	splitter      keyrange.Splitter
	pages         int
	running       int               // ranges
	firstKeyAfter map[string]string // by bound: the first key past it, as the first of its two ranges to get there saw it
}

// Scan implements ranges.Scanner.
func (s *Source) Scan(ctx context.Context, at time.Time, warn func(string), visit func([]contract.Entry, []string) error) (bool, error) {
	setting, err := s.versioning(ctx)
	if err != nil {
		return false, err
	}
	errNoPast := contract.Failf(syscall.EINVAL, "bucket %q has no versioning, so it keeps no past to show; leave out --at, or turn versioning on for later snapshots", s.client.bucket)
	if setting == versioningSuspended && !at.IsZero() {
		warn("the bucket's versioning is suspended, so what has been replaced or deleted since then may be missing")
	}
	if setting != versioningOff {
		sc := &scan{Source: s, versions: true, at: at, visit: visit}
		switch err := sc.run(ctx); {
		case err == nil && setting == versioningUnknown && !sc.sawID.Load() && !at.IsZero():
			return false, errNoPast
		case sc.pages > 0 || !cannotListVersions(err):
			return sc.sawID.Load() || setting == versioningEnabled, err
		case !at.IsZero():
			return false, fmt.Errorf("--at needs the bucket's versions, which takes s3:ListBucketVersions: %w", err)
		case setting != versioningUnknown || isDenied(err):
			warn(fmt.Sprintf("the snapshot has no version IDs, so a file that is replaced or deleted later cannot be read; they take s3:ListBucketVersions (%v)", err))
		}
	}
	if !at.IsZero() {
		return false, errNoPast
	}
	sc := &scan{Source: s, visit: visit}
	err = sc.run(ctx)
	if sc.pages == 0 && (isDenied(err) || isUnsupported(err)) || errors.Is(err, errLostPlace) {
		return false, ranges.ErrByFolder
	}
	return false, err
}

func (sc *scan) run(ctx context.Context) error {
	sc.serial = sc.unordered.Load()
	for {
		var groupCtx context.Context
		sc.group, groupCtx = errgroup.WithContext(ctx)
		sc.running, sc.firstKeyAfter = 0, map[string]string{}
		sc.start(groupCtx, "", "", nil)
		if err := sc.group.Wait(); !errors.Is(err, ranges.ErrUnordered) {
			return err
		}
		sc.serial = true
	}
}

// start lists the keys in (from, to]. The caller holds mu, unless no range is running.
func (sc *scan) start(ctx context.Context, from, to string, before []keyrange.Listed) {
	sc.running++
	sc.group.Go(func() error {
		defer func() {
			sc.mu.Lock()
			defer sc.mu.Unlock()
			sc.running--
		}()
		return (&scanRange{scan: sc, from: from, to: to, listed: before}).list(ctx)
	})
}

// A scanRange belongs to one goroutine. Its keys are relative to the source's prefix.
type scanRange struct {
	*scan
	from, to string
	listed   []keyrange.Listed // the latest first

	last    string  // key so far
	current *object // the version of that key that counts, so far; more may be on the next page
}

func (r *scanRange) list(ctx context.Context) error {
	q := query{prefix: r.prefix, limit: contract.PageEntries, deep: true, versions: r.versions, after: r.from}
	// A token that leads back would never end. As in Brent's method, each is compared with one that is kept ever longer.
	kept, keepAt := q, 1
	for pages := 1; ; pages++ {
		found, err := r.Source.list(ctx, q)
		if r.from != "" && isUnsupported(err) {
			return ranges.ErrUnordered
		}
		if err != nil {
			return err
		}
		done, err := r.takePage(ctx, found)
		if done || err != nil {
			return err
		}
		var ok bool
		q, ok = q.nextQuery(found)
		if !ok || q == kept {
			return fmt.Errorf("the store cannot list %q: %w (%w)", r.prefix, errLostPlace, syscall.EIO)
		}
		if pages == keepAt {
			kept, keepAt = q, 2*keepAt
		}
	}
}

func (r *scanRange) takePage(ctx context.Context, found listing) (done bool, err error) {
	objects := found.objects
	for i := range objects {
		if objects[i].common { // it has used a delimiter all the same
			return false, errLostPlace
		}
		objects[i].key = objects[i].key[len(r.prefix):]
	}
	byKey := func(a, b object) int { return strings.Compare(a.key, b.key) }
	if r.versions {
		r.groupVersions(objects, strings.TrimPrefix(found.nextKey, r.prefix))
	}
	pageStart := max(r.last, r.from)
	if !r.serial && len(objects) > 0 {
		if first := objects[0].key; first < r.last || first <= r.from && r.from != "" || !slices.IsSortedFunc(objects, byKey) {
			return false, ranges.ErrUnordered
		}
	}

	within := len(objects)
	if r.to != "" {
		within, _ = slices.BinarySearchFunc(objects, object{key: keyrange.After(r.to)}, byKey)
	}
	done = within < len(objects) || !found.truncated
	isFirst := r.last == "" && (len(objects) > 0 || done)
	if isFirst && !r.agreesAtBoundary(r.from, objects) || done && !r.agreesAtBoundary(r.to, objects[within:]) {
		return false, ranges.ErrUnordered
	}
	if err := r.emit(objects[:within], done); err != nil {
		return false, err
	}
	r.split(ctx, objects[:within], pageStart, done)
	return done, nil
}

// groupVersions puts each key's versions together, since some stores list a page's delete markers
// apart. A store may not sort either, so the keys that go on from page to page are kept at the ends.
func (r *scanRange) groupVersions(objects []object, nextKey string) {
	rank := func(o object) int {
		switch {
		case r.serial && o.key == r.last:
			return -1
		case r.serial && o.key == nextKey:
			return 1
		}
		return 0
	}
	slices.SortStableFunc(objects, func(a, b object) int { return cmp.Or(rank(a)-rank(b), strings.Compare(a.key, b.key)) })
}

// agreesAtBoundary reports whether both ranges at a bound agree on the first key past it. AWS is known
// to sort, so there a difference could come only of a key that was written in between.
func (r *scanRange) agreesAtBoundary(bound string, past []object) bool {
	if bound == "" || r.client.endpoint == "" {
		return true
	}
	first := ""
	if len(past) > 0 {
		first = past[0].key
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	seen, met := r.firstKeyAfter[bound]
	if met {
		delete(r.firstKeyAfter, bound)
	} else {
		r.firstKeyAfter[bound] = first
	}
	return !met || seen == first
}

// emit visits the keys whose versions have all been seen.
func (r *scanRange) emit(objects []object, isEnd bool) error {
	var entries []contract.Entry
	var ids []string
	previous := ""
	flush := func() {
		if o := r.current; o != nil && !o.deleted {
			entries, previous = r.appendPath(entries, r.prefix, previous, o.key, *o), o.key
			ids = append(ids, make([]string, len(entries)-len(ids))...)
			if n := len(entries) - 1; n >= 0 && entries[n].Name == o.key {
				ids[n] = o.versionID
			}
		}
		r.current = nil
	}
	for _, o := range objects {
		if o.key != r.last {
			flush()
		}
		r.last = o.key
		if o.versionID != "" && o.versionID != nullVersion {
			r.sawID.Store(true)
		}
		if r.supersedes(o) {
			r.current = &o
		}
	}
	if isEnd {
		flush()
	}
	return r.visit(entries, ids)
}

// supersedes reports whether o replaces the version chosen so far for this key. Of two with one time, the store lists the newer first.
func (r *scanRange) supersedes(o object) bool {
	switch {
	case !r.at.IsZero() && o.time().After(r.at):
		return false
	case r.current == nil || o.latest:
		return true
	}
	return !r.current.latest && o.time().After(r.current.time())
}

// split starts new ranges for the rest of this one, if workers are free and enough pages have been listed to justify the extra requests.
func (r *scanRange) split(ctx context.Context, objects []object, pageStart string, done bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pages++
	if done || r.serial || len(objects) < orderEvidence {
		return
	}
	keys := make([]string, len(objects))
	for i, o := range objects {
		keys[i] = o.key
	}
	r.listed = append([]keyrange.Listed{{From: pageStart, To: r.last, Keys: len(keys)}}, r.listed[:min(len(r.listed), rememberedPages-1)]...)
	r.splitter.Observe(keys, pageStart == "")
	r.splitter.Earn()
	r.splitter.Pages = min(r.pages/(2*parallelRanges), maxRangePages)
	if r.running >= parallelRanges {
		return
	}

	gap := keyrange.Gap{From: r.last, To: r.to, Alphabet: keyrange.Infer(keys), Preceding: slices.Values(r.listed)}
	var bounds []string
	for r.running+len(bounds) < parallelRanges {
		bound, ok := r.splitter.Split(gap)
		if !ok || len(r.prefix)+len(bound) > maxKeyBytes {
			break
		}
		bounds, gap.From = append(bounds, bound), bound
	}
	for _, bound := range slices.Backward(bounds) {
		r.start(ctx, bound, r.to, r.listed)
		r.to = bound
	}
}
