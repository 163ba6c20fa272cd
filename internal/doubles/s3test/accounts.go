package s3test

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"
)

// Accounts let only known access keys in, and stand in for the token service that trades web identity tokens for them.
type Accounts struct {
	mu       sync.Mutex // guards the rest
	rights   map[string]func(*http.Request) bool
	requests map[string]int
	trust    func(role, token string) (key string)
}

// RequireKeys sets a fault that checks the access key of each request, though not its signature.
func (s *Server) RequireKeys() *Accounts {
	a := &Accounts{rights: map[string]func(*http.Request) bool{}, requests: map[string]int{}}
	s.SetFault(a.serve)
	return a
}

// Any matches every request.
func Any(*http.Request) bool { return true }

// Allow lets a key make the requests that match, such as IsList. With nil the key is revoked.
func (a *Accounts) Allow(key string, match func(*http.Request) bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.rights[key] = match
}

// Trust has AssumeRoleWithWebIdentity give out the key that f returns, or refuse if that is "".
func (a *Accounts) Trust(f func(role, token string) (key string)) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.trust = f
}

// Requests returns how many have been made with a key.
func (a *Accounts) Requests(key string) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.requests[key]
}

func (a *Accounts) serve(w http.ResponseWriter, r *http.Request, next http.HandlerFunc) {
	_, credential, _ := strings.Cut(r.Header.Get("Authorization"), "Credential=")
	key, _, _ := strings.Cut(credential, "/")
	a.mu.Lock()
	a.requests[key]++
	may, trust := a.rights[key], a.trust
	a.mu.Unlock()
	switch {
	case r.Method == http.MethodPost && trust != nil:
		answerAssumeRole(w, trust(r.FormValue("RoleArn"), r.FormValue("WebIdentityToken")))
	case may == nil: // some stores quote the key, as this does
		w.Header().Set("X-Amz-Request-Id", rand.Text())
		w.WriteHeader(http.StatusForbidden)
		fmt.Fprintf(w, "<Error><Code>InvalidAccessKeyId</Code><Message>there is no key %s</Message></Error>", key)
	case !may(r):
		Status(http.StatusForbidden, "AccessDenied")(w, r, nil)
	default:
		next(w, r)
	}
}

func answerAssumeRole(w http.ResponseWriter, key string) {
	if key == "" {
		w.WriteHeader(http.StatusForbidden)
		fmt.Fprint(w, "<ErrorResponse><Error><Code>AccessDenied</Code><Message>the role does not trust the token</Message></Error></ErrorResponse>")
		return
	}
	fmt.Fprintf(w, `<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>
		<AccessKeyId>%s</AccessKeyId><SecretAccessKey>secret</SecretAccessKey><SessionToken>session</SessionToken><Expiration>%s</Expiration>
		</Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`, key, time.Now().Add(time.Hour).UTC().Format(time.RFC3339))
}
