package s3

import (
	"context"
	"errors"
	"slices"
	"sort"
	"strings"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/internal/ranges"
)

var _ ranges.Lister[contract.Entry] = (*Source)(nil)

// ListAfter takes one request, unless its reply ends before it has passed after.
func (s *Source) ListAfter(ctx context.Context, folder, after string, limit int, shouldContinue func() bool) ([]contract.Entry, string, error) {
	prefix, err := s.prefixOf(folder)
	if err != nil {
		return nil, "", err
	}
	if s.unordered.Load() {
		return nil, "", ranges.ErrUnordered
	}
	if limit <= 0 || limit > contract.PageEntries {
		limit = contract.PageEntries
	}
	objects, more, err := s.childrenAfter(ctx, prefix, after, limit, shouldContinue)
	if err == nil && more && !s.ordered.Load() {
		err = s.proveOrder(ctx, prefix, objects, shouldContinue)
	}
	if errors.Is(err, ranges.ErrUnordered) && !s.unordered.Swap(true) {
		s.guard.Log.Info("the store cannot list from a name on, so large folders are listed one page after another")
	}
	if err != nil {
		return nil, "", err
	}

	passed := sort.Search(len(objects), func(i int) bool { return objects[i].name() > after })
	n, end := passed+pageLength(objects[passed:], limit), ""
	if more || n < len(objects) {
		end = objects[n-1].name()
	}
	entries := make([]contract.Entry, 0, n)
	for i, o := range objects[:n] {
		switch {
		case !s.usable(prefix, o.name()):
		case o.common:
			entries = append(entries, s.folder(o.name()))
		case i >= passed:
			entries = append(entries, s.file(o.key, o))
		}
	}
	return entries, end, nil
}

// childrenAfter returns children in the order of their names. If more follow,
// the last is above after, and there are enough to judge the store's order by.
func (s *Source) childrenAfter(ctx context.Context, prefix, after string, limit int, shouldContinue func() bool) (objects []object, more bool, err error) {
	enough := 1
	if !s.ordered.Load() {
		enough = orderEvidence
	}
	q := query{prefix: prefix, limit: max(limit, enough), after: after}
	if room := max(maxKeyBytes-len(prefix), 0); len(after) > room { // a made-up name may be longer than a store accepts
		q.after = strings.ToValidUTF8(after[:room], "")
	}
	var all listing
	for replies := range maxEmptyPages {
		if replies >= 2 && shouldContinue != nil && !shouldContinue() {
			return nil, false, ranges.ErrSparse
		}
		found, err := s.list(ctx, q)
		if isUnsupported(err) && (after != "" || q.token != "") {
			return nil, false, ranges.ErrUnordered
		}
		if err != nil {
			return nil, false, err
		}
		all.objects = append(all.objects, found.objects...)
		whole := after == "" && !found.truncated // which is right in any order
		tooEarly := q.token == "" && slices.ContainsFunc(found.objects, func(o object) bool { return before(o, prefix, q.after) })
		if tooEarly || !whole && !all.ascends() {
			return nil, false, ranges.ErrUnordered
		}
		objects = children(prefix, slices.Clone(all.objects))
		if !found.truncated || len(objects) >= enough && objects[len(objects)-1].name() > after {
			return objects, found.truncated, nil
		}
		if found.token == "" || found.token == q.token {
			return nil, false, ranges.ErrUnordered
		}
		q.token = found.token
	}
	return nil, false, endless(prefix)
}

// before reports whether a store that sorts must not list an object when it starts after a name.
func before(o object, prefix, after string) bool {
	key := o.key[len(prefix):]
	return key != "" && key < after
}

// proveOrder asks again from near the end of a first truncated reply. A store
// that sorts and honours start-after repeats just that end, and then goes past it.
func (s *Source) proveOrder(ctx context.Context, prefix string, first []object, shouldContinue func() bool) error {
	from := len(first) - 3
	for i := len(first) - 1; i > 0; i-- { // a store may list all folders before the files
		if !first[i].common {
			from = min(from, i-1)
			break
		}
	}
	after, end := first[from].name(), first[len(first)-1].name()
	again, _, err := s.childrenAfter(ctx, prefix, after, min(len(first)-from+2, contract.PageEntries), shouldContinue)
	if err != nil {
		return err
	}
	files := func(objects []object) (names []string) {
		for _, o := range objects {
			if !o.common && o.key > after && o.key <= end {
				names = append(names, o.key)
			}
		}
		return names
	}
	if len(again) == 0 || !slices.Equal(files(first), files(again)) {
		return ranges.ErrUnordered
	}
	s.ordered.Store(true)
	return nil
}

// ListBelow takes one request. Its cursor is the token, a NUL and the last key.
func (s *Source) ListBelow(ctx context.Context, folder, after, cursor string) ([]contract.Entry, string, error) {
	prefix, err := s.prefixOf(folder)
	if err != nil {
		return nil, "", err
	}
	if s.unordered.Load() {
		return nil, "", ranges.ErrUnordered
	}
	token, last, _ := strings.Cut(cursor, "\x00")
	found, err := s.list(ctx, query{prefix: prefix, limit: contract.PageEntries, deep: true, token: token, after: after})
	if isUnsupported(err) || isDenied(err) {
		return nil, "", ranges.ErrUnordered
	}
	if err != nil {
		return nil, "", err
	}
	switch whole := !found.truncated && cursor == ""; {
	case whole && after == "": // which is right in any order
		slices.SortFunc(found.objects, func(a, b object) int { return strings.Compare(a.key, b.key) })
	case whole && !s.ordered.Load() && len(found.objects) < orderEvidence:
		return nil, "", nil // too few to show that the store took after for a place in this order
	}
	entries := make([]contract.Entry, 0, len(found.objects))
	previous := "" // on this page
	for _, o := range found.objects {
		key := o.key[len(prefix):]
		if o.common || key < max(last, after) {
			return nil, "", ranges.ErrUnordered
		}
		if key > last {
			entries = s.appendPath(entries, prefix, previous, key, o)
			previous, last = key, key
		}
	}
	switch {
	case !found.truncated:
		return entries, "", nil
	case found.token == "" || found.token == token || !s.ordered.Load() && len(found.objects) < orderEvidence:
		return nil, "", ranges.ErrUnordered
	default:
		return entries, found.token + "\x00" + last, nil
	}
}

// appendPath adds the folders on the way to a key that the previous key did not imply, and its file.
func (s *Source) appendPath(entries []contract.Entry, prefix, previous, key string, o object) []contract.Entry {
	for at := 0; at < len(key); {
		name, _, isFolder := strings.Cut(key[at:], "/")
		end := at + len(name)
		switch {
		case !s.usable(prefix+key[:at], name):
			return entries
		case !isFolder:
			return append(entries, s.file(key, o))
		case !strings.HasPrefix(previous, key[:end+1]):
			entries = append(entries, s.folder(key[:end]))
		}
		at = end + 1
	}
	return entries
}
