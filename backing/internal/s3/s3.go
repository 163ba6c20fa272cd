// Package s3 is the source for a bucket of an S3 store.
package s3

import (
	"context"
	"log/slog"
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
	"github.com/emberfs/emberfs/internal/congestion"
	"github.com/emberfs/emberfs/internal/origin"
)

// A Source serves the keys under a prefix as a tree.
type Source struct {
	client   *client
	guard    *guard.Guard
	id       string
	prefix   string // empty, or ends in "/"
	uid, gid uint32
	identity origin.Identity

	rootListable     atomic.Bool // as Check found it
	weakETags        atomic.Bool // so If-Match can never hold
	twoETags         atomic.Bool // an object's has differed from its listing's
	decompresses     atomic.Bool // unless gzip is accepted
	etags            etagBook
	versionListsFail atomic.Bool // the store cannot list them, or does not let us
	cannotReadByID   atomic.Bool // it lets us read only the latest
	// At first neither may be known. Once unordered is set, ordered means nothing.
	ordered, unordered atomic.Bool

	warnOfKeys, warnOfRanges, warnOfVersions sync.Once
}

// Options are those of backing.Options that concern a bucket, with the defaults filled in.
type Options struct {
	NoHedging bool
	Timeout   time.Duration
	Log       *slog.Logger
	Clock     clockwork.Clock
	Budget    budget.Budget

	Endpoint, Region, Profile, Addressing string
	Anonymous, RequesterPays              bool
	Origin                                *origin.Bucket
	Environment                           []string
	Identity                              origin.Identity
}

// Open prepares the source at what follows "s3://". It sends no request to the store.
func Open(ctx context.Context, location string, o Options) (*Source, error) {
	bucket, prefix, err := parseBucket(location)
	if err != nil {
		return nil, err
	}
	client, err := newClient(ctx, bucket, o)
	if err != nil {
		return nil, err
	}
	s := &Source{client: client, prefix: prefix, uid: uint32(os.Getuid()), gid: uint32(os.Getgid()), identity: o.Identity}
	s.etags.limit = int(o.Budget.ETags / 384)
	directoryBucket := isDirectoryBucket(bucket)
	s.unordered.Store(directoryBucket)
	s.ordered.Store(client.endpoint == "" && !directoryBucket) // AWS documents it
	s.id = strings.TrimSuffix("s3://"+bucket+"/"+prefix, "/")
	// A bucket's name is unique only within a store, or within a partition of AWS.
	switch partition := partitionOf(client.route.Load().region); {
	case client.endpoint != "":
		s.id += " at " + client.endpoint
	case partition != "":
		s.id += " in " + partition
	}
	s.guard = guard.New(guard.Options{
		Timeout: o.Timeout, NoHedging: o.NoHedging, Log: o.Log, Clock: o.Clock, Budget: o.Budget,
		Reconnect: client.transport.CloseIdleConnections,
	}, s.id, func(c *guard.Call) error {
		_, err := s.fetchListing(c.Ctx, c, query{prefix: s.prefix, limit: 1})
		return err
	})
	return s, nil
}

func (s *Source) Traits() contract.Traits { return contract.Traits{ID: s.id} }

func (s *Source) Health() contract.Health {
	h, c := s.guard.Health(), s.client
	h.Gets, h.Lists, h.Heads, h.KeysRefused = c.gets.Load(), c.lists.Load(), c.heads.Load(), c.keysRefused.Load()
	return h
}

// Link implements congestion.Reporter.
func (s *Source) Link() congestion.Link { return s.guard.Link() }

// Origin implements origin.Source.
func (s *Source) Origin() origin.Bucket {
	where, keys := s.client.origin, s.client.keys
	where.OwnKeys = keys != nil && keys.hasOwn()
	return where
}

// ConfigError implements origin.Source.
func (s *Source) ConfigError() error { return s.client.configErr }

func (s *Source) Close() error {
	s.guard.Close()
	s.client.transport.CloseIdleConnections()
	return nil
}

func (s *Source) folder(name string) contract.Entry {
	return contract.Entry{Name: name, Mode: syscall.S_IFDIR | 0o755, UID: s.uid, GID: s.gid, Nlink: 1, Mtime: contract.FolderTime, Ctime: contract.FolderTime}
}

// file is the one place that describes an object, so that Stat and List agree.
func (s *Source) file(name string, o object) contract.Entry {
	// A HEAD has the time in whole seconds only.
	modified := time.Unix(o.modified, 0)
	return contract.Entry{
		Name: name, Mode: syscall.S_IFREG | 0o644, UID: s.uid, GID: s.gid, Nlink: 1,
		Size: o.size, Mtime: modified, Ctime: modified, Version: o.version(),
	}
}
