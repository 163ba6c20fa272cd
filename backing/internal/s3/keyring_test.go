package s3

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jonboulle/clockwork"

	"github.com/emberfs/emberfs/backing/internal/trial"
	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

// A login is a store that accepts one access key, and the user's AWS files.
type login struct {
	*testing.T
	server *s3test.Server
	dir    string
	clock  *clockwork.FakeClock
	log    trial.LogBook
}

func newLogin(t *testing.T) *login {
	l := &login{T: t, server: s3test.Start(), dir: t.TempDir(), clock: clockwork.NewFakeClock()}
	t.Cleanup(l.server.Close)
	l.server.Put("f", []byte("x"))
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	t.Setenv("AWS_CONFIG_FILE", l.dir+"/config")
	return l
}

func (l *login) write(name, text string) {
	trial.Must(l, os.WriteFile(l.dir+"/"+name, []byte(text), 0o600))
}

func (l *login) writeKey(key string) {
	l.write("config", "[default]\naws_access_key_id = "+key+"\naws_secret_access_key = s\n")
}

func (l *login) accept(key string, refusal s3test.Fault) {
	l.server.SetFault(s3test.When(func(r *http.Request) bool { return !strings.Contains(r.Header.Get("Authorization"), "="+key+"/") }, refusal))
}

func (l *login) open() *Source {
	s := open(l, bucketURL, Options{Endpoint: l.server.URL, Clock: l.clock, Log: l.log.Logger()})
	l.Cleanup(func() { settle(s) })
	return s
}

// helper makes a credential_process hand out a key, and count its runs.
func (l *login) helper(key string, life time.Duration) {
	l.write("token", fmt.Sprintf(`{"Version":1,"AccessKeyId":%q,"SecretAccessKey":"s","Expiration":%q}`, key, l.clock.Now().Add(life).Format(time.RFC3339)))
	l.write("config", fmt.Sprintf("[default]\ncredential_process = echo >>%[1]s/runs; cat %[1]s/token\n", l.dir))
}

func (l *login) runs() int {
	runs, _ := os.ReadFile(l.dir + "/runs")
	return len(runs)
}

// settle waits for a renewal in the background.
func settle(s *Source) {
	k := s.client.keys
	k.mu.Lock()
	renewal := k.renewal
	k.mu.Unlock()
	_, _ = k.await(context.Background(), renewal)
}

func TestAnyRefusalPicksUpRewrittenKeys(t *testing.T) {
	l := newLogin(t)
	l.writeKey("first")
	s := l.open()
	trial.List(t, s, "")
	for i, refusal := range []s3test.Fault{denied, s3test.Status(401, "Unauthorized"), s3test.Status(403, "Whatever"), answer(403, "")} {
		key := fmt.Sprint("key", i)
		l.writeKey(key)
		l.accept(key, refusal)
		trial.List(t, s, "")
	}
}

func TestKeysOutlastAGapAndNeverSlipToTheRole(t *testing.T) {
	l := newLogin(t)
	var asked atomic.Int32
	role := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		asked.Add(1)
		_, _ = io.WriteString(w, `{"AccessKeyId":"role","SecretAccessKey":"s"}`)
	}))
	defer role.Close()
	t.Setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", role.URL)
	l.writeKey("old")
	s := l.open()
	trial.List(t, s, "")

	l.write("config", "")
	l.accept("role", denied)
	trial.WantError(t, trial.ListError(t, s, ""), syscall.EACCES)
	if asked.Load() != 0 || l.log.Count("machine's role") != 1 {
		t.Errorf("the role was asked for %d times, with %d warnings", asked.Load(), l.log.Count("machine's role"))
	}
	trial.List(t, l.open(), "") // a new mount may use it

	l.accept("old", denied)
	trial.List(t, s, "")
	l.writeKey("new")
	l.accept("new", denied)
	l.clock.Advance(time.Second)
	trial.List(t, s, "")
}

func TestKeysStayInUseUntilTheyExpire(t *testing.T) {
	l := newLogin(t)
	l.helper("old", 50*time.Second)
	s := l.open()
	use := func(seconds int) {
		for range seconds {
			trial.List(t, s, "")
			settle(s)
			l.clock.Advance(time.Second)
		}
	}
	if use(30); l.runs() != 2 {
		t.Errorf("the command ran %d times in 30 of the last 50 seconds", l.runs())
	}
	l.write("token", "broken")
	if use(15); l.runs() > 4 || l.log.Count("cannot renew") != 1 {
		t.Errorf("%d runs and %d warnings", l.runs(), l.log.Count("cannot renew"))
	}
	l.helper("new", time.Hour)
	use(4)
	if got := s.client.keys.current.Load().AccessKeyID; got != "new" {
		t.Errorf("the key is %q just before the old one expires", got)
	}
}

func TestRefusalsSeldomRunTheCommand(t *testing.T) {
	l := newLogin(t)
	l.helper("key", time.Hour)
	s := l.open()
	l.server.SetFault(denied)
	for range 120 {
		trial.WantError(t, trial.ListError(t, s, ""), syscall.EACCES)
		l.clock.Advance(time.Second / 4)
	}
	if runs := l.runs(); runs < 4 || runs > 8 {
		t.Errorf("the command ran %d times in 30 seconds", runs)
	}
}

func TestCheckTellsWrongKeysFromMissingRights(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	for message, wrongKeys := range map[string]bool{
		"Forbidden: Invalid signature":                      true,
		"Forbidden: No such key: GK31c2f21":                 true,
		"The access key does not exist":                     true,
		"Access Denied":                                     false,
		"Forbidden: Operation is not allowed for this key.": false,
		"User: arn:aws:iam::1:user/signature is not authorized to perform: s3:ListBucket": false,
	} {
		server.SetFault(answer(403, "<Error><Code>AccessDenied</Code><Message>"+message+"</Message></Error>"))
		if _, err := s.Check(t.Context(), ""); wrongKeys {
			trial.WantAdvice(t, err, message)
		} else {
			trial.Must(t, err)
		}
	}
}
