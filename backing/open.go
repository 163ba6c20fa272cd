package backing

import (
	"context"
	"log/slog"
	"regexp"
	"strings"
	"syscall"
	"time"
)

const defaultTimeout = 30 * time.Second

// A page ends once it has reached either limit.
const (
	pageEntries = 1000
	pageBytes   = 240 << 10
)

// Options configure a source. The zero value is ready to use.
type Options struct {
	// Timeout is how long a call may go without progress. Zero means 30 seconds.
	Timeout time.Duration

	// Endpoint, Region and Profile override the AWS configuration. A custom
	// endpoint, from here or from there, implies path-style addressing.
	Endpoint, Region, Profile string
	// Anonymous sends unsigned requests. RequesterPays accepts their cost.
	Anonymous, RequesterPays bool

	// Covered says that the mount will cover the source directory itself. Open
	// then holds on to the directory, and its path is never used again.
	Covered bool

	// Log receives outages and one-time warnings. Nil discards them.
	Log *slog.Logger
}

var urlScheme = regexp.MustCompile(`^\s*([A-Za-z][A-Za-z0-9+.-]*)://`)

// Open prepares a source, which is a directory or s3://bucket[/prefix]. It
// sends no request, so call Check to learn whether the source is there.
func Open(ctx context.Context, source string, o Options) (Source, error) {
	if o.Timeout <= 0 {
		o.Timeout = defaultTimeout
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	switch match := urlScheme.FindStringSubmatch(source); {
	case source == "":
		return nil, failf(syscall.EINVAL, "the source is empty: give a directory or s3://bucket[/prefix]")
	case match == nil:
		return openDir(ctx, source, o)
	case strings.EqualFold(match[1], "s3"):
		return openS3(ctx, source[len(match[0]):], o)
	default:
		return nil, failf(syscall.EINVAL, "a source cannot start with %s://: give a directory or s3://bucket[/prefix], with --endpoint for a store other than AWS", match[1])
	}
}

// within waits for work that cannot be interrupted, such as a system call on a
// hung file system, and abandons it after the timeout.
func within[T any](ctx context.Context, timeout time.Duration, work func() (T, error)) (T, error) {
	done := make(chan outcome[T], 1)
	go func() {
		value, err := work()
		done <- outcome[T]{value: value, err: err}
	}()
	var none T
	select {
	case o := <-done:
		return o.value, o.err
	case <-time.After(timeout):
		return none, unavailable(noAnswer(timeout))
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// An outcome carries a function's results from one goroutine to another.
type outcome[T any] struct {
	value T
	err   error
}

func validName(name string) bool {
	return name != "" && name != "." && name != ".." && strings.IndexByte(name, 0) < 0
}

// checkPath refuses a path that could lead out of the source.
func checkPath(path string) error {
	if path == "" {
		return nil
	}
	for name := range strings.SplitSeq(path, "/") {
		if !validName(name) {
			return failf(syscall.EINVAL, "%q is not a path inside the source", path)
		}
	}
	return nil
}

func splitPath(path string) (folder, name string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

func joinPath(folder, name string) string {
	if folder == "" {
		return name
	}
	return folder + "/" + name
}

// weight is about what an entry adds to a page, in bytes.
func (e *Entry) weight() int {
	n := 64 + len(e.Name) + len(e.Version) + len(e.Target)
	for _, x := range e.Xattrs {
		n += 8 + len(x.Name) + len(x.Value)
	}
	return n
}

// pageLength returns how many of the entries fit a page that holds used bytes already.
func pageLength(entries []Entry, used int) (n, total int) {
	for ; n < len(entries) && used < pageBytes; n++ {
		used += entries[n].weight()
	}
	return n, used
}

// checkRange returns the number of bytes that a Read asks for.
func checkRange(r Range, buffers [][]byte) (int64, error) {
	var length int64
	for _, b := range buffers {
		length += int64(len(b))
	}
	if r.Path == "" || r.Offset < 0 || length > r.FileSize-r.Offset {
		return 0, failf(syscall.EINVAL, "%q has no %d bytes at offset %d", r.Path, length, r.Offset)
	}
	return length, checkPath(r.Path)
}

// window returns the parts of the buffers that hold n bytes, starting skip bytes in.
func window(buffers [][]byte, skip, n int64) [][]byte {
	parts := make([][]byte, 0, len(buffers))
	for _, b := range buffers {
		from := min(skip, int64(len(b)))
		to := min(from+n, int64(len(b)))
		if to > from {
			parts = append(parts, b[from:to])
		}
		skip, n = skip-from, n-(to-from)
	}
	return parts
}
