package s3

// The SDK reads only its own process's environment, and passes that on to a
// credential_process. A server that holds several mounts must keep their
// environments apart. So it has a helper read the AWS configuration: this same
// binary, started in the mount's environment for one question and one answer.

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/gob"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/guard"
)

// helperName is the helper's argv[0].
const helperName = "emberfs-aws-helper"

type helperQuestion struct {
	Region, Profile string
	Anonymous       bool
	Timeout         time.Duration

	StoreURL string // asks how to connect to it; "" asks for keys
	OwnKeys  bool   // as in the keyring
}

type helperAnswer struct {
	Failure     string
	Unreachable bool // as in credentialsError

	Proxy    string // "" for none
	CABundle []byte // empty for the system's

	Keys aws.Credentials
	Own  bool
}

func init() {
	if len(os.Args) != 1 || os.Args[0] != helperName {
		return
	}
	// Relative paths are the mount's too. The server does not have this done before
	// the exec, since it would wait for that, and the directory may be in one of its mounts.
	if os.Chdir(os.Getenv("PWD")) != nil && os.Chdir("/") != nil {
		os.Exit(1)
	}
	var q helperQuestion
	if gob.NewDecoder(os.Stdin).Decode(&q) != nil || gob.NewEncoder(os.Stdout).Encode(q.answer()) != nil {
		os.Exit(1)
	}
	os.Exit(0)
}

func (q helperQuestion) answer() (a helperAnswer) {
	o := Options{Region: q.Region, Profile: q.Profile, Anonymous: q.Anonymous, Timeout: q.Timeout, Clock: clockwork.NewRealClock()}
	var err error
	if q.StoreURL != "" {
		a.Proxy, a.CABundle, err = connectionSettings(o, q.StoreURL)
		if err != nil {
			a.Failure = err.Error()
		}
		return a
	}
	a.Keys, a.Own, err = (&keyring{options: o}).retrieve(nil, q.OwnKeys)
	if err != nil {
		explained := explainCredentials(err)
		a.Failure, a.Unreachable = explained.reason, explained.unreachable
	}
	return a
}

func connectionSettings(o Options, storeURL string) (proxy string, bundle []byte, err error) {
	store, _ := url.Parse(storeURL) // it was made from one
	if through, _ := http.ProxyFromEnvironment(&http.Request{URL: store}); through != nil {
		proxy = through.String()
	}
	cfg, err := loadAWSConfig(context.Background(), o)
	for _, source := range cfg.ConfigSources { // the first that names one counts
		path := ""
		switch source := source.(type) {
		case config.EnvConfig:
			path = source.CustomCABundle
		case config.SharedConfig:
			path = source.CustomCABundle
		}
		if path != "" {
			bundle, err = os.ReadFile(path)
			break
		}
	}
	return proxy, bundle, err
}

func askHelper(ctx context.Context, o Options, q helperQuestion) (a helperAnswer, err error) {
	q.Region, q.Profile, q.Anonymous, q.Timeout = o.Region, o.Profile, o.Anonymous, o.Timeout
	var question bytes.Buffer
	if err := gob.NewEncoder(&question).Encode(q); err != nil {
		return a, err
	}
	helper := exec.CommandContext(ctx, "/proc/self/exe")
	helper.Args, helper.Env, helper.Stdin, helper.WaitDelay = []string{helperName}, o.Environment, &question, time.Second
	helper.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // a Ctrl-C at the server's terminal is not for it
	answer, err := helper.Output()
	if err == nil {
		err = gob.NewDecoder(bytes.NewReader(answer)).Decode(&a)
	}
	if err != nil {
		return a, fmt.Errorf("the helper that reads the AWS configuration failed: %w", err)
	}
	return a, nil
}

// configHelpers has the environments whose configuration a helper is reading. Each
// mount has its own, and gets one helper at a time, so that stuck ones do not pile up.
var configHelpers sync.Map

// loadHelpersConfig is loadAWSConfig for o.Environment. The result has only an HTTP
// client, and has that after an error too, so that this process's proxy is never used.
func loadHelpersConfig(ctx context.Context, o Options, storeURL string) (aws.Config, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// The helper's own timeout has the better message, but one that is stuck on a hung disk cannot exit.
	a, err := guard.Within(ctx, o.Clock, o.Timeout+time.Second, func() (helperAnswer, error) {
		environment := strings.Join(o.Environment, "\x00")
		if _, running := configHelpers.LoadOrStore(environment, true); running {
			return helperAnswer{}, errors.New("the AWS configuration is on a disk that does not answer")
		}
		defer configHelpers.Delete(environment)
		return askHelper(ctx, o, helperQuestion{StoreURL: storeURL})
	})
	if a.Failure != "" {
		err = contract.Failf(syscall.EINVAL, "%s", a.Failure)
	}
	client := awshttp.NewBuildableClient().WithTransportOptions(func(t *http.Transport) {
		t.Proxy = nil
		if a.Proxy != "" {
			proxy, _ := url.Parse(a.Proxy) // it was made from one
			t.Proxy = http.ProxyURL(proxy)
		}
		if len(a.CABundle) > 0 {
			t.TLSClientConfig.RootCAs = x509.NewCertPool()
			t.TLSClientConfig.RootCAs.AppendCertsFromPEM(a.CABundle) // the SDK has checked it
		}
	})
	return aws.Config{HTTPClient: client}, err
}

// retrieveByHelper is keyring.retrieve for o.Environment.
func retrieveByHelper(ctx context.Context, o Options, ownKeys bool) (found aws.Credentials, own bool, err error) {
	a, err := askHelper(ctx, o, helperQuestion{OwnKeys: ownKeys})
	if a.Failure != "" {
		err = &credentialsError{reason: a.Failure, unreachable: a.Unreachable}
	}
	return a.Keys, a.Own, err
}
