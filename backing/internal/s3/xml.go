package s3

import (
	"bytes"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/emberfs/emberfs/backing/internal/contract"
)

const listingElement, versionsElement = "ListBucketResult", "ListVersionsResult"

var errNoListing = errors.New("the reply is not a whole S3 listing")

// A listing is one reply to ListObjectsV2 or ListObjectVersions.
type listing struct {
	objects   []object // keys and common prefixes
	truncated bool
	token     string

	ofVersions           bool
	nextKey, nextVersion string // in place of the token
}

// parseListing accepts only a complete ListBucketResult or ListVersionsResult. The result shares no memory with data.
func parseListing(data []byte) (listing, error) {
	s := &xmlScanner{rest: data}
	root := s.tag()
	ofVersions := string(root.local()) == versionsElement
	if root.closing || string(root.local()) != listingElement && !ofVersions {
		return listing{}, errNoListing
	}
	l := listing{objects: make([]object, 0, min(len(data)/100, contract.PageEntries)), ofVersions: ofVersions}
	var encoded, saysTruncated bool
	for field, ok := s.child(root); ok; field, ok = s.child(root) {
		switch string(field.local()) {
		case "Contents", "Version", "DeleteMarker":
			l.objects = append(l.objects, s.object(field, "Key"))
		case "CommonPrefixes":
			l.objects = append(l.objects, s.object(field, "Prefix"))
		case "IsTruncated":
			var err error
			l.truncated, err = strconv.ParseBool(string(bytes.TrimSpace(s.text(field))))
			saysTruncated = true
			s.require(err == nil)
		case "NextContinuationToken":
			l.token = string(s.text(field))
		case "NextKeyMarker":
			l.nextKey = string(s.text(field))
		case "NextVersionIdMarker":
			l.nextVersion = string(s.text(field))
		case "EncodingType":
			encoded = string(bytes.TrimSpace(s.text(field))) == "url"
		default:
			s.skip(field)
		}
	}
	if s.broken {
		return listing{}, errNoListing
	}
	l.truncated = l.truncated || !saysTruncated && (l.token != "" || l.nextKey != "")
	if plain, err := url.QueryUnescape(l.nextKey); encoded && err == nil {
		l.nextKey = plain
	}
	for i := 0; encoded && i < len(l.objects); i++ {
		key, err := url.QueryUnescape(l.objects[i].key)
		if err != nil {
			return listing{}, fmt.Errorf("the key %q is not URL-encoded, though the reply says so", l.objects[i].key)
		}
		l.objects[i].key = key
	}
	return l, nil
}

// object reads an element that describes a key or a common prefix, whose name is in the child keyField.
func (s *xmlScanner) object(element xmlTag, keyField string) object {
	o := object{common: keyField == "Prefix", size: -1, deleted: string(element.local()) == "DeleteMarker"}
	for field, ok := s.child(element); ok; field, ok = s.child(element) {
		switch string(field.local()) {
		case keyField:
			s.require(o.key == "")
			o.key = string(s.text(field))
		case "ETag":
			o.etag = bareETag(string(s.text(field)))
		case "VersionId":
			o.versionID = string(bytes.TrimSpace(s.text(field)))
		case "IsLatest":
			o.latest, _ = strconv.ParseBool(string(bytes.TrimSpace(s.text(field)))) // the newest stands in for it
		case "Size":
			var err error
			o.size, err = strconv.ParseInt(string(bytes.TrimSpace(s.text(field))), 10, 64)
			s.require(err == nil)
		case "LastModified":
			var t time.Time
			if t.UnmarshalText(bytes.TrimSpace(s.text(field))) == nil {
				o.modified, o.modifiedNanos = t.Unix(), int32(t.Nanosecond())
			}
		default:
			s.skip(field)
		}
	}
	// A missing size must not turn into an empty file.
	s.require(o.key != "" && (o.size >= 0 || o.key[len(o.key)-1] == '/' || o.common || o.deleted))
	return o
}

// An xmlScanner reads as much of XML as S3 stores write. Unlike encoding/xml it
// does not allocate, and it lets through the control characters that stores put in keys.
type xmlScanner struct {
	rest    []byte
	scratch []byte // holds the last text that needed unescaping
	broken  bool   // once set, every method returns nothing
}

type xmlTag struct {
	name           []byte
	closing, empty bool // </name>, <name/>
}

// local returns the name without its namespace.
func (t xmlTag) local() []byte { return t.name[bytes.IndexByte(t.name, ':')+1:] }

func (s *xmlScanner) require(ok bool) {
	if !ok {
		s.broken, s.rest = true, nil
	}
}

// until consumes the input up to and including end, and returns what came before it.
func (s *xmlScanner) until(end string) []byte {
	before, after, ok := bytes.Cut(s.rest, []byte(end))
	s.rest = after
	s.require(ok)
	return before
}

func (s *xmlScanner) take(prefix string) bool {
	if len(s.rest) < len(prefix) || string(s.rest[:len(prefix)]) != prefix {
		return false
	}
	s.rest = s.rest[len(prefix):]
	return true
}

// aside consumes a comment, instruction or CDATA section whose "<" has just
// been read. It returns the text that it stands for.
func (s *xmlScanner) aside() (text []byte, ok bool) {
	switch {
	case s.take("?"):
		s.until("?>")
	case s.take("!--"):
		s.until("-->")
	case s.take("![CDATA["):
		text = s.until("]]>")
	default:
		return nil, false
	}
	return text, true
}

// tag returns the next tag, ignoring the text before it.
func (s *xmlScanner) tag() xmlTag {
	for aside := true; aside; _, aside = s.aside() {
		s.until("<")
	}
	return s.tagBody()
}

// tagBody reads a tag whose "<" has just been read.
func (s *xmlScanner) tagBody() xmlTag {
	t := xmlTag{closing: s.take("/")}
	var quote byte
	for i, b := range s.rest {
		if t.name == nil && (b <= ' ' || b == '/' || b == '>') {
			t.name = s.rest[:i]
		}
		switch {
		case quote != 0:
			if b == quote {
				quote = 0
			}
		case b == '"' || b == '\'':
			quote = b
		case b == '>':
			t.empty = i > 0 && s.rest[i-1] == '/'
			s.rest = s.rest[i+1:]
			s.require(len(t.name) > 0)
			return t
		}
	}
	s.require(false)
	return xmlTag{}
}

// child returns the next child of parent, or false after parent's end.
func (s *xmlScanner) child(parent xmlTag) (xmlTag, bool) {
	if parent.empty {
		return xmlTag{}, false
	}
	t := s.tag()
	s.require(!t.closing || bytes.Equal(t.name, parent.name))
	return t, !t.closing && !s.broken
}

// skip consumes an element whose start tag has just been read.
func (s *xmlScanner) skip(element xmlTag) {
	for depth := 1; !element.empty && depth > 0 && !s.broken; {
		if t := s.tag(); t.closing {
			depth--
		} else if !t.empty {
			depth++
		}
	}
}

// text consumes an element that has no children. The result is valid until the next call.
func (s *xmlScanner) text(element xmlTag) []byte {
	s.scratch = s.scratch[:0]
	for !element.empty && !s.broken {
		s.unescape(s.until("<"))
		literal, ok := s.aside()
		if !ok {
			end := s.tagBody()
			s.require(end.closing && bytes.Equal(end.name, element.name))
			break
		}
		s.scratch = append(s.scratch, literal...)
	}
	return s.scratch
}

var xmlEntities = map[string]rune{"quot": '"', "amp": '&', "lt": '<', "gt": '>', "apos": '\''}

// unescape appends text to scratch.
func (s *xmlScanner) unescape(text []byte) {
	for {
		plain, rest, found := bytes.Cut(text, []byte("&"))
		s.scratch = append(s.scratch, plain...)
		if !found {
			return
		}
		var entity []byte
		entity, text, found = bytes.Cut(rest, []byte(";"))
		r, known := xmlEntities[string(entity)]
		if digits, ok := bytes.CutPrefix(entity, []byte("#")); ok {
			base := 10
			if hex, ok := bytes.CutPrefix(digits, []byte("x")); ok {
				digits, base = hex, 16
			}
			n, err := strconv.ParseUint(string(digits), base, 21)
			r, known = rune(n), err == nil
		}
		s.require(found && known)
		s.scratch = utf8.AppendRune(s.scratch, r)
	}
}
