package s3

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials/ec2rolecreds"
	"github.com/aws/aws-sdk-go-v2/credentials/endpointcreds"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/aws-sdk-go-v2/feature/ec2/imds"
	"github.com/aws/smithy-go"

	"github.com/emberfs/emberfs/backing/internal/guard"
)

const (
	// Renewal begins this long before the keys expire.
	expiryMargin = time.Minute
	// Renewals that do not help come up to 1<<maxRestDoublings times as seldom.
	maxRestDoublings = 3
)

var errMachineRole = errors.New("they are gone from the profile; restore them, or mount again to use the machine's role")

// A keyring supplies credentials from the SDK's chain, or from an Identity. It keeps
// the last ones until it has others, even past their time: only the store knows for sure.
type keyring struct {
	options Options
	current atomic.Pointer[keys] // nil until the first are found

	mu       sync.Mutex              // guards the fields below
	first    aws.CredentialsProvider // the chain as Open found it, until it is used
	ownKeys  bool                    // the chain has named something other than the machine's role
	renewal  chan struct{}           // closed when the one under way ends; nil if there is none
	problem  error                   // why the last renewal failed, or nil
	restEnds time.Time               // no refusal starts a renewal before this
	futile   int                     // renewals since the last one that cured a refusal
}

// keys never change once they are in use.
type keys struct {
	aws.Credentials
	renewAt time.Time // if they can expire
}

func (k *keys) expired(now time.Time) bool { return k.CanExpire && !now.Before(k.Expires) }

func (k *keys) same(other *keys) bool {
	return k.AccessKeyID == other.AccessKeyID && k.SecretAccessKey == other.SecretAccessKey && k.SessionToken == other.SessionToken
}

// A credentialsError means that the chain gave no credentials.
type credentialsError struct {
	reason      string
	unreachable bool // a credentials service did not answer
}

func (e *credentialsError) Error() string { return "no AWS credentials: " + e.reason }

// newKeyring takes an empty cfg if there is none to be had yet.
func newKeyring(cfg aws.Config, o Options, hadOwnKeys bool) *keyring {
	return &keyring{options: o, first: cfg.Credentials, ownKeys: hadOwnKeys || cfg.Credentials != nil && !isMachineRole(cfg.Credentials)}
}

func (k *keyring) hasOwn() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.ownKeys
}

// get returns the keys to sign with. It waits for a renewal only if there are none that are likely to work.
func (k *keyring) get(ctx context.Context) (*keys, error) {
	have, now := k.current.Load(), k.options.Clock.Now()
	if have != nil && (!have.CanExpire || now.Before(have.renewAt)) {
		return have, nil
	}
	k.mu.Lock()
	if have = k.current.Load(); have == nil && !now.Before(k.restEnds) || have != nil && have.CanExpire && !now.Before(have.renewAt) {
		k.startRenewal(have == nil)
	}
	renewal, failing := k.renewal, k.problem != nil
	k.mu.Unlock()
	if have != nil && (!have.expired(now) || failing) {
		return have, nil
	}
	if have, err := k.await(ctx, renewal); have == nil {
		return nil, err
	}
	return k.current.Load(), nil
}

// replace looks for other keys than those that the store has refused. It
// returns nil if there are none, with the reason if the search failed.
func (k *keyring) replace(ctx context.Context, refused *keys) (*keys, error) {
	k.mu.Lock()
	if k.current.Load().same(refused) && !k.options.Clock.Now().Before(k.restEnds) {
		k.startRenewal(true)
	}
	renewal := k.renewal
	k.mu.Unlock()
	have, err := k.await(ctx, renewal)
	if have == nil || have.same(refused) {
		return nil, err
	}
	return have, nil
}

// cured says that the store has accepted keys from replace, so the next refusal need not wait.
func (k *keyring) cured() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.futile, k.restEnds = 0, time.Time{}
}

// await returns the keys and the problem after a renewal, which may be nil.
func (k *keyring) await(ctx context.Context, renewal <-chan struct{}) (*keys, error) {
	if renewal != nil {
		select {
		case <-renewal:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.current.Load(), k.problem
}

// startRenewal joins the one under way, if there is one. The caller holds mu.
func (k *keyring) startRenewal(forCause bool) {
	if k.renewal != nil {
		return
	}
	done, provider, ownKeys := make(chan struct{}), k.first, k.ownKeys
	k.renewal, k.first = done, nil
	go func() {
		defer close(done)
		found, own, err := k.retrieve(provider, ownKeys)
		k.mu.Lock()
		defer k.mu.Unlock()
		k.renewal, k.ownKeys = nil, ownKeys || own
		k.record(found, err, forCause)
	}()
}

// retrieve builds the chain anew unless it is given, since the SDK reads a credentials file only once.
func (k *keyring) retrieve(provider aws.CredentialsProvider, ownKeys bool) (found aws.Credentials, own bool, err error) {
	// A credential_process may ask a person, so it gets more time than one call has.
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	defer k.options.Clock.AfterFunc(max(k.options.Timeout, time.Minute), cancel).Stop()
	switch o := k.options; {
	case o.Identity.KeysFile != "":
		found, err = readKeysFile(o)
		return found, true, err
	case o.Identity.Role != "":
		found, err = assumeRole(ctx, o)
		return found, true, err
	case o.Environment != nil:
		return retrieveByHelper(ctx, o, ownKeys)
	}
	if provider == nil {
		cfg, err := loadAWSConfig(ctx, k.options)
		if err != nil {
			return found, false, err
		}
		provider = cfg.Credentials
	}
	if own = !isMachineRole(provider); ownKeys && !own {
		return found, false, errMachineRole
	}
	found, err = provider.Retrieve(ctx)
	return found, own, err
}

// record takes in the result of a renewal, and plans the next. The caller holds mu.
func (k *keyring) record(found aws.Credentials, err error, forCause bool) {
	old, now, log := k.current.Load(), k.options.Clock.Now(), k.options.Log
	rest := min(time.Second, k.options.Timeout/4)
	if forCause && (old != nil || err != nil) {
		k.restEnds = now.Add(rest)
		// Reading a file costs nothing, but a command or a token service must be spared.
		if old != nil && old.CanExpire {
			k.restEnds = now.Add(rest << min(k.futile, maxRestDoublings))
		}
		k.futile++
	}
	hadProblem := k.problem != nil
	if k.problem = nil; err != nil {
		k.problem = guard.Transient{Err: explainCredentials(err)}
		if old == nil {
			return
		}
		if found = old.Credentials; !hadProblem {
			log.Warn("cannot renew the credentials; the old ones stay in use", "cause", k.problem.Error())
		}
	} else if old != nil && old.Source != found.Source {
		log.Warn("the credentials now come from another place", "was", old.Source, "now", found.Source)
	}
	// A command may hand out the same keys until they expire, so each wait is half of what is left.
	left := found.Expires.Sub(now)
	wait := max(left-expiryMargin, left/2, rest)
	if left <= 0 {
		wait = rest << maxRestDoublings
	}
	k.current.Store(&keys{Credentials: found, renewAt: now.Add(wait)})
}

func isMachineRole(p aws.CredentialsProvider) bool {
	return aws.IsCredentialsProvider(p, (*ec2rolecreds.Provider)(nil)) || aws.IsCredentialsProvider(p, (*endpointcreds.Provider)(nil))
}

func explainCredentials(err error) *credentialsError {
	if explained, ok := errors.AsType[*credentialsError](err); ok {
		return explained
	}
	if op, ok := errors.AsType[*smithy.OperationError](err); ok && op.ServiceID == imds.ServiceID {
		return &credentialsError{reason: "none in the environment, the profile or the instance's role"}
	}
	if _, ok := errors.AsType[*processcreds.ProviderError](err); ok {
		// The SDK's message quotes the command's output, keys and all.
		return &credentialsError{reason: "the profile's credential_process failed or printed no valid JSON"}
	}
	_, unreachable := errors.AsType[net.Error](err)
	return &credentialsError{reason: oneLine(err), unreachable: unreachable}
}
