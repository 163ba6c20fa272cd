package ranges

import (
	"context"
	"errors"
	"time"
)

// ErrByFolder means that the store lists only one folder at a time, or lets us do only that.
var ErrByFolder = errors.New("the store must be listed folder by folder")

// A Scanner is what a bucket offers for snapshots. E is as in Lister.
type Scanner[E any] interface {
	// Scan visits everything in the source, as it is now or, unless at is zero, as it was
	// then. A Name is a path. Entries come in any order and from several goroutines, and may be
	// repeated. A file may come as well as a folder of its name, which hides it.
	// Each entry has a version ID, which is "" if it has none. Scan reports whether any has one.
	Scan(ctx context.Context, at time.Time, warn func(string), visit func(entries []E, versionIDs []string) error) (versioned bool, err error)
	// CheckByReading is Source.Check without a listing. It asks for a byte of a file, which may be gone, or with "" for nothing.
	CheckByReading(ctx context.Context, path, earlier string) (anchor string, err error)
}
