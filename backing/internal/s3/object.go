package s3

import (
	"fmt"
	"net/http"
	"strings"
)

// An object is a key as a listing or a reply's headers describe it.
type object struct {
	key      string
	etag     string // without quotes or a weak mark; may be empty
	size     int64  // -1 if unknown
	modified int64  // Unix seconds

	// From a listing of versions:
	versionID       string
	modifiedNanos   int32 // beyond modified
	latest, deleted bool  // the latter of a delete marker

	common         bool   // from a listing: the key is a common prefix
	weak           bool   // from headers: the ETag was marked weak
	encoding       string // from headers: the Content-Encoding, unless it is identity
	storedEncoding string // from headers: the same as stored, where the store tells
	decoded        bool   // from headers: the reply may have been decompressed on the way
}

// name is the key without the slash of a folder.
func (o object) name() string { return strings.TrimSuffix(o.key, "/") }

// noETag starts the version of an object that has no ETag. No ETag holds a space.
const noETag = "no etag "

func (o object) version() string {
	if o.etag == "" {
		return fmt.Sprint(noETag, o.size, "-", o.modified)
	}
	return o.etag
}

func bareETag(etag string) string {
	return strings.Trim(strings.TrimPrefix(strings.TrimSpace(etag), "W/"), `"`)
}

// objectOf leaves out the time, which most replies to a GET do not need.
func objectOf(reply *http.Response) object {
	h := reply.Header
	encoding := func(name string) string {
		if value := strings.ToLower(h.Get(name)); value != "identity" {
			return value
		}
		return ""
	}
	etag := h.Get("Etag")
	o := object{
		etag: bareETag(etag), weak: strings.HasPrefix(etag, "W/"), size: reply.ContentLength,
		encoding: encoding("Content-Encoding"), storedEncoding: encoding("X-Goog-Stored-Content-Encoding"),
	}
	o.decoded = o.encoding == "" && (o.storedEncoding != "" || strings.HasPrefix(h.Get("Warning"), "214") ||
		o.weak && h.Get("Vary") != "" || reply.StatusCode == http.StatusOK && (o.size < 0 || o.weak))
	return o
}

// versionIDOf returns "" unless the reply is about a version that the bucket would keep.
func versionIDOf(reply *http.Response) string {
	if id := reply.Header.Get("X-Amz-Version-Id"); id != nullVersion {
		return id
	}
	return ""
}

// lastModified returns Unix seconds, or 0.
func lastModified(reply *http.Response) int64 {
	if modified, err := http.ParseTime(reply.Header.Get("Last-Modified")); err == nil {
		return modified.Unix()
	}
	return 0
}
