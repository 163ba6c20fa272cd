package s3test

import (
	"bytes"
	"crypto/md5"
	"io"
	"maps"
	"net/http"
	"slices"
	"sort"
	"strings"
	"sync"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
)

// store is gofakes3's memory backend with its own object table. The original
// scans the whole bucket for each listing, repeats a folder on the next page,
// and sends bodies 32 KiB at a time, all of which would skew a benchmark.
type store struct {
	gofakes3.Backend

	mu      sync.Mutex // guards the fields below
	objects map[string]*object
	sorted  []string             // the keys, or nil after a change
	history map[string][]version // the oldest first; nil without versioning
	changes int
	time    time.Time // see SetTime
}

// An object never changes once it is stored.
type object struct {
	data, hash []byte
	headers    map[string]string
	modified   time.Time
}

func newStore() *store {
	buckets := s3mem.New()
	if err := buckets.CreateBucket(Bucket); err != nil {
		panic(err) // a new backend has no bucket to clash with
	}
	return &store{Backend: buckets, objects: map[string]*object{}}
}

func (s *store) put(key string, data []byte, headers map[string]string) {
	hash := md5.Sum(data)
	s.mu.Lock()
	now := s.now()
	s.mu.Unlock()
	o := &object{data: bytes.Clone(data), hash: hash[:], modified: now, headers: map[string]string{
		"Last-Modified": now.Format(http.TimeFormat),
		"Content-Type":  "application/octet-stream",
	}}
	maps.Copy(o.headers, headers)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.objects[key], s.sorted = o, nil
	s.addVersion(key, o)
}

func (s *store) delete(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.objects, key)
	s.sorted = nil
	s.addVersion(key, nil)
}

func (s *store) HeadObject(bucket, key string) (*gofakes3.Object, error) {
	return s.GetObject(bucket, key, nil)
}

func (s *store) GetObject(_, key string, want *gofakes3.ObjectRangeRequest) (*gofakes3.Object, error) {
	s.mu.Lock()
	o := s.objects[key]
	s.mu.Unlock()
	if o == nil {
		return nil, gofakes3.KeyNotFound(key)
	}
	data, size := o.data, int64(len(o.data))
	part, err := want.Range(size)
	if err != nil {
		return nil, err
	}
	if part != nil {
		data = data[part.Start : part.Start+part.Length]
	}
	return &gofakes3.Object{
		Name: key, Hash: o.hash, Metadata: o.headers, Size: size, Range: part,
		Contents: io.NopCloser(bytes.NewReader(data)),
	}, nil
}

func (s *store) ListBucket(_ string, filter *gofakes3.Prefix, page gofakes3.ListBucketPage) (*gofakes3.ObjectList, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sorted == nil {
		s.sorted = slices.Sorted(maps.Keys(s.objects))
	}
	list, last, count := gofakes3.NewObjectList(), "", int64(0)
	for keys := s.sorted[sort.SearchStrings(s.sorted, max(filter.Prefix, page.Marker)):]; len(keys) > 0; {
		name, covered := keys[0], 1
		rest, ok := strings.CutPrefix(name, filter.Prefix)
		if !ok {
			break
		}
		head, _, isFolder := strings.Cut(rest, filter.Delimiter)
		if isFolder = isFolder && filter.Delimiter != ""; isFolder {
			name = filter.Prefix + head + filter.Delimiter
			covered = sort.Search(len(keys), func(i int) bool { return !strings.HasPrefix(keys[i], name) })
		}
		keys = keys[covered:]
		switch {
		case name <= page.Marker:
			continue
		case count > 0 && count == page.MaxKeys:
			list.IsTruncated, list.NextMarker = true, last
			return list, nil
		case isFolder:
			list.AddPrefix(name)
		default:
			o := s.objects[name]
			list.Add(&gofakes3.Content{
				Key: name, ETag: gofakes3.FormatETag(o.hash), Size: int64(len(o.data)),
				LastModified: gofakes3.NewContentTime(o.modified),
			})
		}
		last = name
		count++
	}
	return list, nil
}
