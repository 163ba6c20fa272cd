package snapshot

import (
	"iter"
	"slices"
)

// A Change has the records of one path in two snapshots. One is nil if the path was added or removed.
type Change struct{ Old, New *Record }

// Diff yields the paths that differ, in the order of All. After an error it ends.
func Diff(older, newer *Reader) iter.Seq2[Change, error] {
	return func(yield func(Change, error) bool) {
		nextOld, stop := iter.Pull2(older.All())
		defer stop()
		old, err, _ := nextOld()
		// catchUp yields the old records before a new one, or with nil all that are left.
		catchUp := func(now *Record) bool {
			for ; old != nil && (now == nil || compare(old, now) < 0); old, err, _ = nextOld() {
				if !yield(Change{Old: old}, nil) {
					return false
				}
			}
			if err != nil {
				yield(Change{}, err)
			}
			return err == nil
		}
		for now, newErr := range newer.All() {
			if newErr != nil {
				yield(Change{}, newErr)
				return
			}
			if !catchUp(now) {
				return
			}
			change := Change{New: now}
			if old != nil && compare(old, now) == 0 {
				change.Old = old
				old, err, _ = nextOld()
			}
			if (change.Old == nil || differ(change.Old, now)) && !yield(change, nil) {
				return
			}
		}
		catchUp(nil)
	}
}

// differ goes by what a program would get. An object that was uploaded again with the
// same bytes has not changed, nor has a folder for a change within it.
func differ(a, b *Record) bool {
	if a.Mode != b.Mode || a.UID != b.UID || a.GID != b.GID || a.Rdev != b.Rdev || a.Target != b.Target || !slices.Equal(a.Xattrs, b.Xattrs) {
		return true
	}
	return a.IsFile() && (a.Size != b.Size || a.Version != b.Version)
}
