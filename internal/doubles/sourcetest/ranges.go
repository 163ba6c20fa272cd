package sourcetest

import (
	"context"
	"maps"
	"slices"
	"strings"
	"syscall"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/internal/ranges"
)

// Sorted is a Source that lists by range too, as an object store does. A file
// and a folder may have one name. Its calls count as Lists.
type Sorted struct {
	*Source
	Slashless bool // subfolders sort by their names alone
	// EmptyReplies is how many calls ListAfter spends on deleted keys, by folder.
	EmptyReplies map[string]int
}

var _ ranges.Lister[backing.Entry] = Sorted{}

// keys returns the files under a folder by their relative paths.
func (s *Source) keys(folder string) map[string]backing.Entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	keys, prefix := map[string]backing.Entry{}, strings.TrimPrefix(folder+"/", "/")
	for path, f := range s.files {
		if rest, ok := strings.CutPrefix(path, prefix); ok {
			keys[rest] = backing.Entry{Name: rest, Mode: syscall.S_IFREG | 0o644, Size: int64(len(f.data)), Version: f.version}
		}
	}
	return keys
}

func folderNamed(name string) backing.Entry {
	return backing.Entry{Name: name, Mode: syscall.S_IFDIR | 0o755}
}

// ListAfter runs the Fault with the op "List".
func (s Sorted) ListAfter(ctx context.Context, folder, after string, limit int, shouldContinue func() bool) (entries []backing.Entry, end string, err error) {
	if err := s.begin(ctx, &s.counts.Lists, "List", folder); err != nil {
		return nil, "", err
	}
	for reply := 1; reply <= s.EmptyReplies[folder]; reply++ {
		if reply >= 2 && shouldContinue != nil && !shouldContinue() {
			return nil, "", ranges.ErrSparse
		}
		if err := s.begin(ctx, &s.counts.Lists, "List", folder); err != nil {
			return nil, "", err
		}
	}
	if limit == 0 || limit > s.PageSize {
		limit = s.PageSize
	}
	children := map[string]backing.Entry{}
	for key, e := range s.keys(folder) {
		if name, _, below := strings.Cut(key, "/"); below {
			key, e = name+"/", folderNamed(name)
		}
		if s.Slashless && e.Name > after {
			children[strings.Replace(key, "/", "\x00", 1)] = e
		} else if !s.Slashless && key > after {
			children[key] = e
		}
	}
	for _, key := range slices.Sorted(maps.Keys(children)) {
		e := children[key]
		if len(entries) >= limit && end > after && e.Name != end {
			return entries, end, nil
		}
		entries, end = append(entries, e), max(end, e.Name)
	}
	return entries, "", nil
}

// ListBelow runs the Fault with the op "ListBelow".
func (s Sorted) ListBelow(ctx context.Context, folder, after, cursor string) (entries []backing.Entry, next string, err error) {
	if err := s.begin(ctx, &s.counts.Lists, "ListBelow", folder); err != nil {
		return nil, "", err
	}
	files := s.keys(folder)
	keys := slices.DeleteFunc(slices.Sorted(maps.Keys(files)), func(key string) bool { return key <= max(after, cursor) })
	if len(keys) > s.PageSize {
		keys, next = keys[:s.PageSize], keys[s.PageSize-1]
	}
	for _, key := range keys {
		for i := range len(key) {
			if key[i] == '/' {
				entries = append(entries, folderNamed(key[:i]))
			}
		}
		entries = append(entries, files[key])
	}
	return entries, next, nil
}
