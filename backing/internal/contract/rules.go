package contract

import (
	"strings"
	"syscall"
	"time"
)

// A page ends once it has reached either limit.
const (
	PageEntries = 1000
	PageBytes   = 240 << 10
)

// FolderTime dates every folder. Zip and tar dislike the Unix epoch.
var FolderTime = time.Unix(946684800, 0) // 2000-01-01

func ValidName(name string) bool {
	return name != "" && name != "." && name != ".." && strings.IndexByte(name, 0) < 0
}

// CheckPath refuses a path that could lead out of the source.
func CheckPath(path string) error {
	if path == "" {
		return nil
	}
	for name := range strings.SplitSeq(path, "/") {
		if !ValidName(name) {
			return Failf(syscall.EINVAL, "%q is not a path inside the source", path)
		}
	}
	return nil
}

func SplitPath(path string) (folder, name string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

func JoinPath(folder, name string) string {
	if folder == "" {
		return name
	}
	return folder + "/" + name
}

// weight is about what an entry adds to a page, in bytes.
func (e *Entry) Weight() int {
	n := 64 + len(e.Name) + len(e.Version) + len(e.Target)
	for _, x := range e.Xattrs {
		n += 8 + len(x.Name) + len(x.Value)
	}
	return n
}

// PageLength returns how many of the entries fit a page that holds used bytes already.
func PageLength(entries []Entry, used int) (n, total int) {
	for ; n < len(entries) && used < PageBytes; n++ {
		used += entries[n].Weight()
	}
	return n, used
}

// CheckRange returns the number of bytes that a Read asks for.
func CheckRange(r Range, buffers [][]byte) (int64, error) {
	var length int64
	for _, b := range buffers {
		length += int64(len(b))
	}
	if r.Path == "" || r.Offset < 0 || length > r.FileSize-r.Offset {
		return 0, Failf(syscall.EINVAL, "%q has no %d bytes at offset %d", r.Path, length, r.Offset)
	}
	return length, CheckPath(r.Path)
}

// Parts returns the parts of the buffers that hold n bytes, starting skip bytes in.
func Parts(buffers [][]byte, skip, n int64) [][]byte {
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
