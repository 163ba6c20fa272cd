package s3

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"syscall"
	"time"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
	"github.com/emberfs/emberfs/internal/congestion"
)

const (
	// headGrace is how long Stat waits for a HEAD that it no longer needs.
	headGrace = 100 * time.Millisecond
	// maxKeyBytes is the longest key that S3 stores.
	maxKeyBytes = 1024
)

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
	described := make(chan guard.Outcome[object], 1)
	go func() {
		found, err := guard.Retry(ctx, s.guard, 0, func(c *guard.Call) (object, error) { return s.describe(c, key) })
		described <- guard.Outcome[object]{Value: found, Err: err}
	}()
	_, listErr := guard.Retry(ctx, s.guard, 0, func(c *guard.Call) (object, error) { return s.firstKey(c, key+"/") })
	if len(key)+1 >= maxKeyBytes && isUnsupported(listErr) {
		listErr = syscall.ENOENT // there is no room for a key below it
	}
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
	file := <-described
	switch {
	case file.Err == nil:
		return s.file(name, file.Value), nil
	case denied && (errors.Is(file.Err, syscall.ENOENT) || errors.Is(file.Err, syscall.EACCES)):
		return s.askParent(ctx, path)
	default:
		return contract.Entry{}, file.Err
	}
}

// askParent describes a path that is no readable object and may not be listed.
// S3 then does not tell whether it exists, but the listing of its folder may.
func (s *Source) askParent(ctx context.Context, path string) (contract.Entry, error) {
	parent, name := contract.SplitPath(path)
	prefix := strings.TrimSuffix(s.prefix+path, name)
	child, err := guard.Retry(ctx, s.guard, congestion.Unsized, func(c *guard.Call) (object, error) { return s.findChild(c, prefix, name) })
	switch {
	case err == nil && !child.common:
		return s.file(name, child), nil
	case err == nil:
		return s.folder(name), nil
	case !isDenied(err):
		return contract.Entry{}, err
	}
	// Nothing tells what the name is, and only as a folder does it let the keys below
	// it be opened. But if the root is no longer listable either, access was withdrawn.
	if s.rootListable.Load() {
		if parent != "" {
			_, err = guard.Retry(ctx, s.guard, 0, func(c *guard.Call) (struct{}, error) { return struct{}{}, s.probeRoot(c) })
		}
		if err != nil && !errors.Is(err, syscall.ENOENT) {
			return contract.Entry{}, err
		}
	}
	return s.folder(name), nil
}

// describe returns an object as a listing would show it. That takes one HEAD,
// unless the reply is refused, lacks something or cannot be trusted.
func (s *Source) describe(c *guard.Call, key string) (object, error) {
	o, err := s.head(c, key, false)
	complete := err == nil && o.etag != "" && o.size >= 0 && !o.weak && !o.decoded && !s.twoETags.Load()
	if complete || err != nil && (guard.IsTransient(err) || errors.Is(err, syscall.ENOENT)) {
		return o, err
	}
	if len(key) > maxKeyBytes && refusalIn(err).status == http.StatusBadRequest {
		return o, contract.Failf(syscall.ENAMETOOLONG, "%q is longer than a key can be", key)
	}
	listed, listErr := s.findKey(c, key)
	if !isDenied(listErr) && !isUnsupported(listErr) {
		listed.encoding = o.encoding
		return listed, listErr
	}
	if err == nil && o.decoded {
		if packed, err := s.head(c, key, true); err != nil || packed.size >= 0 {
			return packed, err
		}
	}
	if err == nil && o.size < 0 {
		return object{}, contract.Failf(syscall.EIO, "the store does not tell the size of %q", key)
	}
	return o, err
}

func (s *Source) head(c *guard.Call, key string, gzip bool) (object, error) {
	try := func(ctx context.Context) (object, error) {
		reply, err := s.client.send(ctx, c, request{method: http.MethodHead, key: key, gzip: gzip})
		if err != nil {
			return object{}, err
		}
		defer func() { _ = reply.Body.Close() }()
		o := objectOf(reply)
		if o.modified = lastModified(reply); o.etag == "" && o.modified == 0 {
			return object{}, guard.Transientf("the reply to HEAD %q does not describe an object%s", key, mentionID(requestID(reply.Header)))
		}
		return o, nil
	}
	return guard.Hedge(c, guard.Short, func(ctx context.Context, _ *guard.Request) (object, error) { return try(ctx) }, try)
}
