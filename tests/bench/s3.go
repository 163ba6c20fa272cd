package main

import (
	"bytes"
	"cmp"
	"fmt"
	"html"
	"math/rand/v2"
	"net/http"
	"net/url"
	"sort"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

const bucket = "data"

var modified = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)

// An s3Server is as much of S3 as a read-only mount needs. Unlike
// internal/doubles/s3test it stores no object, so it can serve more than fits in memory.
type s3Server struct {
	files   []file // sorted by path, and fixed while it serves
	latency time.Duration
	rate    float64 // bytes a second, of one reply
	uneven  bool
	sent    atomic.Int64 // object bytes
}

// search returns the index of the first file whose path is not before key.
func (s *s3Server) search(key string) int {
	return sort.Search(len(s.files), func(i int) bool { return s.files[i].path >= key })
}

func etag(index int) string { return fmt.Sprintf(`"%032x"`, index+1) }

// An uneven server is a model of a cloud store. Its delays spread around the
// latency, a few replies are far later or slower than the rest, and a listing takes time for each key.
const (
	lateOneIn, lateBy = 80, 400 * time.Millisecond
	slowOneIn, slowBy = 60, 8
	timeForKey        = 75 * time.Microsecond
)

func (s *s3Server) delay() time.Duration {
	if !s.uneven {
		return s.latency
	}
	delay := time.Duration(float64(s.latency) * (0.65 + rand.ExpFloat64()/2)) // whose median is 1
	if rand.N(lateOneIn) == 0 {
		delay += lateBy
	}
	return delay
}

func (s *s3Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	time.Sleep(s.delay())
	key := strings.TrimPrefix(strings.TrimPrefix(r.URL.Path, "/"+bucket), "/")
	switch i, query := s.search(key), r.URL.Query(); {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		refuse(w, http.StatusForbidden, "AccessDenied")
	case key == "" && r.Method == http.MethodHead:
	case key == "" && query.Has("uploads"):
		fmt.Fprint(w, "<ListMultipartUploadsResult/>")
	case key == "":
		s.list(w, query)
	case i == len(s.files) || s.files[i].path != key:
		refuse(w, http.StatusNotFound, "NoSuchKey")
	default:
		s.object(w, r, i)
	}
}

func refuse(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
}

func (s *s3Server) object(w http.ResponseWriter, r *http.Request, index int) {
	f, header, status := s.files[index], w.Header(), http.StatusOK
	first, last := int64(0), f.size-1
	if wanted := r.Header.Get("Range"); wanted != "" {
		n, _ := fmt.Sscanf(wanted, "bytes=%d-%d", &first, &last) // the end may be left out
		if last = min(last, f.size-1); n == 0 || first < 0 || first > last {
			refuse(w, http.StatusRequestedRangeNotSatisfiable, "InvalidRange")
			return
		}
		status = http.StatusPartialContent
		header.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", first, last, f.size))
	}
	header.Set("ETag", etag(index))
	header.Set("Last-Modified", modified.Format(http.TimeFormat))
	header.Set("Content-Type", "application/octet-stream")
	header.Set("Content-Length", strconv.FormatInt(last+1-first, 10))
	w.WriteHeader(status)
	if r.Method == http.MethodHead {
		return
	}
	due, rate := time.Now(), s.rate
	if s.uneven && rand.N(slowOneIn) == 0 {
		rate /= slowBy
	}
	for first <= last {
		part := f.at(first, min(last+1-first, 256*kib))
		// Oversleeping is made up for, but a client that stops reading earns no burst.
		if floor := time.Now().Add(-20 * time.Millisecond); due.Before(floor) {
			due = floor
		}
		due = due.Add(time.Duration(float64(len(part)) / rate * float64(time.Second)))
		time.Sleep(time.Until(due))
		n, err := w.Write(part)
		s.sent.Add(int64(n))
		if err != nil {
			return
		}
		first += int64(n)
	}
}

// list answers ListObjectsV2. A continuation token is the index of the next file.
func (s *s3Server) list(w http.ResponseWriter, query url.Values) {
	prefix, delimiter := query.Get("prefix"), query.Get("delimiter")
	limit, _ := strconv.Atoi(cmp.Or(query.Get("max-keys"), "1000"))
	resume, _ := strconv.Atoi(query.Get("continuation-token"))
	i := max(s.search(prefix), s.search(query.Get("start-after")+"\x00"), resume)
	end, count, date := s.search(prefix+"\xff"), 0, modified.Format(time.RFC3339)
	var objects, folders bytes.Buffer
	for ; i < end && count < min(limit, 1000); count++ {
		f := s.files[i]
		if name, _, deeper := strings.Cut(f.path[len(prefix):], delimiter); deeper && delimiter != "" {
			folder := prefix + name + delimiter
			fmt.Fprintf(&folders, "<CommonPrefixes><Prefix>%s</Prefix></CommonPrefixes>", html.EscapeString(folder))
			i = s.search(folder + "\xff")
			continue
		}
		fmt.Fprintf(&objects, "<Contents><Key>%s</Key><LastModified>%s</LastModified><ETag>%s</ETag><Size>%d</Size><StorageClass>STANDARD</StorageClass></Contents>",
			html.EscapeString(f.path), date, etag(i), f.size)
		i++
	}
	if s.uneven {
		time.Sleep(time.Duration(count) * timeForKey)
	}
	if i < end {
		fmt.Fprintf(&folders, "<NextContinuationToken>%d</NextContinuationToken>", i)
	}
	w.Header().Set("Content-Type", "application/xml")
	fmt.Fprintf(w, "<ListBucketResult><Name>%s</Name><Prefix>%s</Prefix><KeyCount>%d</KeyCount><IsTruncated>%t</IsTruncated>%s%s</ListBucketResult>",
		bucket, html.EscapeString(prefix), count, i < end, objects.Bytes(), folders.Bytes())
}
