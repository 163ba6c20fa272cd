// Package s3 is the source for a bucket of an S3 store.
package s3

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
	"github.com/emberfs/emberfs/internal/budget"
)

// headGrace is how long Stat waits for a HEAD that it no longer needs.
const headGrace = 100 * time.Millisecond

// A Source serves the keys under a prefix as a tree.
type Source struct {
	client   *s3Client
	guard    *guard.Guard
	id       string
	prefix   string // empty, or ends in "/"
	uid, gid uint32

	rootListable atomic.Bool // as Check found it
	weakETags    atomic.Bool // so If-Match can never hold

	warnOfKeys, warnOfRanges sync.Once
}

// Options are those of backing.Options that concern a bucket, with the defaults filled in.
type Options struct {
	Timeout time.Duration
	Log     *slog.Logger
	Clock   clockwork.Clock
	Budget  budget.Budget

	Endpoint, Region, Profile string
	Anonymous, RequesterPays  bool
}

// Open prepares the source at what follows "s3://". It sends no request.
func Open(ctx context.Context, location string, o Options) (*Source, error) {
	bucket, prefix, err := parseBucket(location)
	if err != nil {
		return nil, err
	}
	client, err := newS3Client(ctx, bucket, o)
	if err != nil {
		return nil, err
	}
	s := &Source{client: client, prefix: prefix, uid: uint32(os.Getuid()), gid: uint32(os.Getgid())}
	s.id = strings.TrimSuffix("s3://"+bucket+"/"+prefix, "/")
	// A bucket's name is unique only within a store, or within a partition of AWS.
	switch region := client.route.Load().region; {
	case client.endpoint != "":
		s.id += " at " + client.endpoint
	case strings.HasPrefix(region, "cn-"):
		s.id += " in aws-cn"
	case strings.HasPrefix(region, "us-gov-"):
		s.id += " in aws-us-gov"
	}
	s.guard = guard.New(guard.Options{Timeout: o.Timeout, Log: o.Log, Clock: o.Clock}, s.id, func(c *guard.Call) error {
		_, err := s.fetchListing(c.Ctx, c, listRequest(s.prefix, 1, s3Cursor{}))
		return err
	})
	return s, nil
}

func (s *Source) Traits() contract.Traits { return contract.Traits{ID: s.id} }

func (s *Source) Health() contract.Health { return s.guard.Health() }

func (s *Source) Close() error {
	s.guard.Close()
	s.client.transport.CloseIdleConnections()
	return nil
}

func (s *Source) folder(name string) contract.Entry {
	return contract.Entry{Name: name, Mode: syscall.S_IFDIR | 0o755, UID: s.uid, GID: s.gid, Nlink: 1, Mtime: contract.FolderTime, Ctime: contract.FolderTime}
}

// file is the one place that describes an object, so that Stat and List agree.
func (s *Source) file(name string, o s3Object) contract.Entry {
	// A HEAD has the time in whole seconds only.
	modified := time.Unix(o.modified, 0)
	return contract.Entry{
		Name: name, Mode: syscall.S_IFREG | 0o644, UID: s.uid, GID: s.gid, Nlink: 1,
		Size: o.size, Mtime: modified, Ctime: modified, Version: o.version(),
	}
}

// An s3Object is a key as a listing or a reply's headers describe it.
type s3Object struct {
	key      string
	etag     string // without quotes or a weak mark; may be empty
	size     int64  // -1 if unknown
	modified int64  // Unix seconds

	common   bool   // from a listing: the key is a common prefix
	weak     bool   // from headers: the ETag was marked weak
	encoding string // from headers: the Content-Encoding, unless it is identity
}

// noETag starts the version of an object that has no ETag. No ETag holds a space.
const noETag = "no etag "

func (o s3Object) version() string {
	if o.etag == "" {
		return fmt.Sprint(noETag, o.size, "-", o.modified)
	}
	return o.etag
}

func bareETag(etag string) string {
	return strings.Trim(strings.TrimPrefix(strings.TrimSpace(etag), "W/"), `"`)
}

func objectOf(reply *http.Response) s3Object {
	etag := reply.Header.Get("Etag")
	o := s3Object{etag: bareETag(etag), weak: strings.HasPrefix(etag, "W/"), size: reply.ContentLength}
	if modified, err := http.ParseTime(reply.Header.Get("Last-Modified")); err == nil {
		o.modified = modified.Unix()
	}
	if encoding := reply.Header.Get("Content-Encoding"); !strings.EqualFold(encoding, "identity") {
		o.encoding = encoding
	}
	return o
}

// Stat asks for the object and for one key below it at the same time.
func (s *Source) Stat(ctx context.Context, path string) (contract.Entry, error) {
	if err := contract.CheckPath(path); err != nil {
		return contract.Entry{}, err
	}
	if path == "" {
		return s.folder(""), nil
	}
	_, name := contract.SplitPath(path)
	key := s.prefix + path

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	described := make(chan guard.Outcome[s3Object], 1)
	go func() {
		object, err := guard.Retry(ctx, s.guard, func(c *guard.Call) (s3Object, error) { return s.describe(c, key) })
		described <- guard.Outcome[s3Object]{Value: object, Err: err}
	}()
	_, listErr := guard.Retry(ctx, s.guard, func(c *guard.Call) (s3Object, error) { return s.firstKey(c, key+"/") })
	denied := isDenied(listErr)
	if listErr == nil {
		select { // a request that is cancelled costs its connection
		case <-described:
		case <-s.guard.Clock.After(headGrace):
		}
		return s.folder(name), nil
	}
	if !denied && !errors.Is(listErr, syscall.ENOENT) {
		return contract.Entry{}, listErr
	}
	object := <-described
	switch {
	case object.Err == nil:
		return s.file(name, object.Value), nil
	case denied && (errors.Is(object.Err, syscall.ENOENT) || errors.Is(object.Err, syscall.EACCES)):
		return s.guessFolder(ctx, name)
	default:
		return contract.Entry{}, object.Err
	}
}

// guessFolder handles a name that is no readable object and cannot be listed.
// Only as a folder does it let the keys below it be opened. But if the root has
// stopped being listable too, access was withdrawn and the name may be anything.
func (s *Source) guessFolder(ctx context.Context, name string) (contract.Entry, error) {
	if s.rootListable.Load() {
		_, err := guard.Retry(ctx, s.guard, func(c *guard.Call) (s3Object, error) { return s.firstKey(c, s.prefix) })
		if err != nil && !errors.Is(err, syscall.ENOENT) {
			return contract.Entry{}, err
		}
	}
	return s.folder(name), nil
}

// describe returns an object as a listing would show it. That takes one HEAD,
// unless the reply is refused or lacks something.
func (s *Source) describe(c *guard.Call, key string) (s3Object, error) {
	object, err := s.head(c, key)
	complete := err == nil && object.etag != "" && object.size >= 0 && (!object.weak || object.encoding == "")
	if complete || err != nil && (guard.IsTransient(err) || errors.Is(err, syscall.ENOENT)) {
		return object, err
	}
	listed, listErr := s.firstKey(c, key)
	switch {
	case listErr == nil && listed.key == key:
		listed.encoding = object.encoding
		return listed, nil
	case listErr == nil, errors.Is(listErr, syscall.ENOENT):
		return s3Object{}, contract.Failf(syscall.ENOENT, "there is no key %q", key)
	case !isDenied(listErr):
		return s3Object{}, listErr
	case err == nil && object.size < 0:
		return s3Object{}, contract.Failf(syscall.EIO, "the store does not tell the size of %q", key)
	default:
		return object, err
	}
}

func (s *Source) head(c *guard.Call, key string) (s3Object, error) {
	return guard.Race(c, func(ctx context.Context) (s3Object, error) {
		reply, err := s.client.send(ctx, s.guard, s3Request{method: http.MethodHead, key: key})
		if err != nil {
			return s3Object{}, err
		}
		defer func() { _ = reply.Body.Close() }()
		if reply.Header.Get("Etag") == "" && reply.Header.Get("Last-Modified") == "" {
			return s3Object{}, guard.Transientf("the reply to HEAD %q does not describe an object", key)
		}
		return objectOf(reply), nil
	})
}
