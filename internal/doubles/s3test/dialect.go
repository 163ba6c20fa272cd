package s3test

import (
	"crypto/md5"
	"encoding/hex"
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

// An Order gives each key or common prefix its place in a listing.
type Order func(key string) string

// The orders that stores list in.
var (
	// Sorted is S3's own.
	Sorted Order = func(key string) string { return key }
	// Slashless sorts a folder by its name alone, as a gateway to a file system may.
	Slashless Order = func(key string) string { return strings.Replace(key+"\x00", "/\x00", "\x00\x00", 1) }
	// FoldersFirst sorts the folders, and then the files.
	FoldersFirst Order = func(key string) string { return fmt.Sprint(!strings.HasSuffix(key, "/"), key) }
	// Shuffled is stable and has no sense, like the order of encrypted names.
	Shuffled Order = func(key string) string { return fmt.Sprintf("%x", md5.Sum([]byte(key))) }
)

// ListIn answers listings in another order. Its tokens follow that order, while
// start-after leaves out the keys that are not above it.
func (s *Server) ListIn(order Order) Fault {
	return When(IsList, func(w http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
		q := r.URL.Query()
		prefix := q.Get("prefix")
		from, _ := hex.DecodeString(q.Get("continuation-token"))
		limit, _ := strconv.Atoi(q.Get("max-keys"))

		s.store.mu.Lock()
		defer s.store.mu.Unlock()
		listed := map[string]string{} // by place
		for key := range s.store.objects {
			rest, ok := strings.CutPrefix(key, prefix)
			if !ok || key <= q.Get("start-after") {
				continue
			}
			if name, _, below := strings.Cut(rest, "/"); below && q.Has("delimiter") {
				key = prefix + name + "/"
			}
			if place := order(key); place > string(from) {
				listed[place] = key
			}
		}
		places := slices.Sorted(maps.Keys(listed))
		var body strings.Builder
		fmt.Fprintf(&body, "<ListBucketResult><EncodingType>url</EncodingType><IsTruncated>%t</IsTruncated>", len(places) > limit)
		if len(places) > limit {
			places = places[:limit]
			fmt.Fprintf(&body, "<NextContinuationToken>%x</NextContinuationToken>", places[limit-1])
		}
		for _, place := range places {
			key := listed[place]
			if q.Has("delimiter") && strings.Contains(key[len(prefix):], "/") {
				fmt.Fprintf(&body, "<CommonPrefixes><Prefix>%s</Prefix></CommonPrefixes>", url.QueryEscape(key))
				continue
			}
			o := s.store.objects[key]
			fmt.Fprintf(&body, `<Contents><Key>%s</Key><Size>%d</Size><ETag>"%x"</ETag><LastModified>%s</LastModified></Contents>`,
				url.QueryEscape(key), len(o.data), o.hash, o.modified.Format(time.RFC3339))
		}
		_, _ = io.WriteString(w, body.String()+"</ListBucketResult>")
	})
}
