package s3test

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A version is an object as it was written, or without one a delete marker.
type version struct {
	*object
	id   string
	time time.Time
}

// KeepVersions turns versioning on. What is there already gets the ID null.
func (s *Server) KeepVersions() {
	s.store.mu.Lock()
	defer s.store.mu.Unlock()
	s.store.history = map[string][]version{}
	for key, o := range s.store.objects {
		s.store.history[key] = []version{{o, "null", o.modified}}
	}
}

// SetTime dates all later changes. The zero time is the clock's.
func (s *Server) SetTime(t time.Time) {
	s.store.mu.Lock()
	defer s.store.mu.Unlock()
	s.store.time = t
}

// now and addVersion are called with mu held.
func (s *store) now() time.Time {
	if s.time.IsZero() {
		return time.Now().UTC()
	}
	return s.time.UTC()
}

func (s *store) addVersion(key string, o *object) {
	if s.history != nil {
		s.changes++
		s.history[key] = append(s.history[key], version{o, fmt.Sprintf("v+%d/=", s.changes), s.now()}) // AWS's need escaping too
	}
}

// serveVersions reports whether it has answered. For the latest version it only adds a header.
func (s *store) serveVersions(w http.ResponseWriter, r *http.Request) bool {
	q := r.URL.Query()
	s.mu.Lock()
	versioned, history := s.history != nil, s.history[Key(r)]
	s.mu.Unlock()
	switch at := slices.IndexFunc(history, func(v version) bool { return v.id == q.Get("versionId") }); {
	case q.Has("versioning") && versioned:
		_, _ = io.WriteString(w, "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>")
	case q.Has("versioning"):
		_, _ = io.WriteString(w, "<VersioningConfiguration/>")
	case !versioned:
		return false
	case q.Has("versions"):
		_, _ = io.WriteString(w, s.listVersions(q))
	case !q.Has("versionId"):
		if len(history) > 0 {
			w.Header().Set("X-Amz-Version-Id", history[len(history)-1].id)
		}
		return false
	case at < 0 || history[at].object == nil:
		Status(http.StatusNotFound, "NoSuchVersion")(w, r, nil)
	default:
		v := history[at]
		w.Header().Set("X-Amz-Version-Id", v.id)
		w.Header().Set("Etag", fmt.Sprintf(`"%x"`, v.hash))
		http.ServeContent(w, r, "", v.modified, bytes.NewReader(v.data))
	}
	return true
}

// listVersions puts a page's delete markers after its versions, as some stores do.
func (s *store) listVersions(q url.Values) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	limit, _ := strconv.Atoi(q.Get("max-keys"))
	marker, markerID := q.Get("key-marker"), q.Get("version-id-marker")
	var versions, markers strings.Builder
	page := func(end string) string {
		return "<ListVersionsResult><EncodingType>url</EncodingType>" + end + versions.String() + markers.String() + "</ListVersionsResult>"
	}
	last := ""
	for _, key := range slices.Sorted(maps.Keys(s.history)) {
		if !strings.HasPrefix(key, q.Get("prefix")) || key < marker {
			continue
		}
		passed := key > marker
		for i, v := range slices.Backward(s.history[key]) {
			if !passed {
				passed = v.id == markerID
				continue
			}
			if limit == 0 {
				return page("<IsTruncated>true</IsTruncated>" + last)
			}
			limit--
			last = fmt.Sprintf("<NextKeyMarker>%s</NextKeyMarker><NextVersionIdMarker>%s</NextVersionIdMarker>", url.QueryEscape(key), v.id)
			fields := fmt.Sprintf("<Key>%s</Key><VersionId>%s</VersionId><IsLatest>%t</IsLatest><LastModified>%s</LastModified>",
				url.QueryEscape(key), v.id, i == len(s.history[key])-1, v.time.Format(time.RFC3339Nano))
			if v.object == nil {
				fmt.Fprintf(&markers, "<DeleteMarker>%s</DeleteMarker>", fields)
			} else {
				fmt.Fprintf(&versions, `<Version>%s<ETag>"%x"</ETag><Size>%d</Size></Version>`, fields, v.hash, len(v.data))
			}
		}
	}
	return page("<IsTruncated>false</IsTruncated>")
}
