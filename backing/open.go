package backing

import (
	"context"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/dir"
	"github.com/emberfs/emberfs/backing/internal/s3"
	"github.com/emberfs/emberfs/internal/budget"
	"github.com/emberfs/emberfs/internal/origin"
)

const defaultTimeout = 30 * time.Second

// Options configure a source. The zero value is ready to use.
type Options struct {
	// Timeout is how long a call may go without progress. Zero means 30 seconds.
	Timeout time.Duration

	// Endpoint, Region and Profile override the AWS configuration. A custom
	// endpoint, from here or from there, implies path-style addressing.
	Endpoint, Region, Profile string
	// Addressing overrides that: "path" puts the bucket in the path, "virtual" in the host name.
	Addressing string
	// Anonymous sends unsigned requests. RequesterPays accepts their cost.
	Anonymous, RequesterPays bool

	// Origin is where an earlier process found the bucket. If set, it replaces the endpoint and region.
	Origin *origin.Bucket
	// Environment, if not nil, takes the place of this process's for a bucket's
	// credentials, proxy and CA bundle. It is as from os.Environ, and needs an Origin.
	// Relative paths in it begin at its PWD.
	Environment []string
	// Identity, if set, names a bucket's credentials. Check then refuses those that are denied.
	Identity origin.Identity

	// Covered says that the mount will cover the source directory itself. Open
	// then holds on to the directory, and its path is never used again.
	Covered bool
	// CoveredRoot is that directory, opened earlier, if the mount covers it already. It stays the caller's.
	CoveredRoot *os.File

	// Log receives outages and one-time warnings. Nil discards them.
	Log *slog.Logger
	// NoHedging sends no hedged request for one that is merely slow.
	NoHedging bool
	// Patient is the earlier name of NoHedging. Either one turns hedging off.
	Patient bool
	// Budget bounds the requests, connections and memory. The zero value is that of a small mount.
	Budget budget.Budget
	// Clock runs the timers. Nil means the real one.
	Clock clockwork.Clock
}

var urlScheme = regexp.MustCompile(`^\s*([A-Za-z][A-Za-z0-9+.-]*)://`)

// Open prepares a source, which is a directory or s3://bucket[/prefix]. It
// sends no request, so call Check to learn whether the source is there.
func Open(ctx context.Context, source string, o Options) (Source, error) {
	if o.Timeout <= 0 {
		o.Timeout = defaultTimeout
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	if o.Clock == nil {
		o.Clock = clockwork.NewRealClock()
	}
	o.Budget = o.Budget.OrDefault(0, 0)
	switch match := urlScheme.FindStringSubmatch(source); {
	case source == "":
		return nil, contract.Failf(syscall.EINVAL, "the source is empty: give a directory or s3://bucket[/prefix]")
	case match == nil:
		return opened(dir.Open(ctx, source, dir.Options{Timeout: o.Timeout, Log: o.Log, Clock: o.Clock, Budget: o.Budget, Covered: o.Covered, CoveredRoot: o.CoveredRoot}))
	case strings.EqualFold(match[1], "s3"):
		return opened(s3.Open(ctx, source[len(match[0]):], s3.Options{
			Timeout: o.Timeout, NoHedging: o.NoHedging || o.Patient, Log: o.Log, Clock: o.Clock, Budget: o.Budget,
			Endpoint: o.Endpoint, Region: o.Region, Profile: o.Profile, Addressing: o.Addressing,
			Anonymous: o.Anonymous, RequesterPays: o.RequesterPays, Origin: o.Origin, Environment: o.Environment, Identity: o.Identity,
		}))
	default:
		return nil, contract.Failf(syscall.EINVAL, "a source cannot start with %s://: give a directory or s3://bucket[/prefix], with --endpoint for a store other than AWS", match[1])
	}
}

// opened keeps a nil pointer from passing for a Source.
func opened(s Source, err error) (Source, error) {
	if err != nil {
		return nil, err
	}
	return s, nil
}
