package s3

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"hash"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
)

const emptyBodySHA256 = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"

// A signer adds Signature Version 4 to requests without a body. The SDK's
// signer handles any request, and for that takes several times as long.
type signer struct {
	last atomic.Pointer[dayKey]
}

// A dayKey is derived from a secret for one scope: a day, a region and a service.
type dayKey struct {
	secret, day, region, service string

	scope string
	macs  sync.Pool // of hash.Hash, keyed
}

func (s *signer) keyFor(secret, day, region, service string) *dayKey {
	if k := s.last.Load(); k != nil && k.secret == secret && k.day == day && k.region == region && k.service == service {
		return k
	}
	steps := []string{day, region, service, "aws4_request"}
	key := []byte("AWS4" + secret)
	for _, step := range steps {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(step))
		key = mac.Sum(nil)
	}
	k := &dayKey{secret: secret, day: day, region: region, service: service, scope: strings.Join(steps, "/")}
	k.macs.New = func() any { return hmac.New(sha256.New, key) }
	s.last.Store(k)
	return k
}

// signedHeaders are in the order of the signature. All others stay out of it, since proxies rewrite them.
var signedHeaders = [...]struct{ name, lower string }{
	{"X-Amz-Content-Sha256", "x-amz-content-sha256"},
	{"X-Amz-Date", "x-amz-date"},
	{"X-Amz-Request-Payer", "x-amz-request-payer"},
	{"X-Amz-Security-Token", "x-amz-security-token"},
}

// sign needs the request's path and query in their canonical forms already.
func (s *signer) sign(r *http.Request, c *aws.Credentials, region, service string, now time.Time) {
	stamp := now.UTC().Format("20060102T150405Z")
	r.Header["X-Amz-Content-Sha256"], r.Header["X-Amz-Date"] = []string{emptyBodySHA256}, []string{stamp}
	if c.SessionToken != "" {
		r.Header["X-Amz-Security-Token"] = []string{c.SessionToken}
	}
	names := append(make([]byte, 0, 96), "host"...)
	text := appendAll(make([]byte, 0, 512), r.Method, "\n", r.URL.EscapedPath(), "\n", r.URL.RawQuery, "\nhost:", r.URL.Host, "\n")
	for _, h := range signedHeaders {
		if value := r.Header[h.name]; value != nil {
			names = appendAll(names, ";", h.lower)
			text = appendAll(text, h.lower, ":", strings.TrimSpace(value[0]), "\n")
		}
	}
	text = appendAll(append(append(text, '\n'), names...), "\n", emptyBodySHA256)
	digest := sha256.Sum256(text)

	key := s.keyFor(c.SecretAccessKey, stamp[:8], region, service)
	mac := key.macs.Get().(hash.Hash)
	defer key.macs.Put(mac)
	mac.Reset()
	mac.Write(hex.AppendEncode(appendAll(text[:0], "AWS4-HMAC-SHA256\n", stamp, "\n", key.scope, "\n"), digest[:]))
	signature := hex.EncodeToString(mac.Sum(text[:0]))
	r.Header["Authorization"] = []string{"AWS4-HMAC-SHA256 Credential=" + c.AccessKeyID + "/" + key.scope + ", SignedHeaders=" + string(names) + ", Signature=" + signature}
}

func appendAll(b []byte, parts ...string) []byte {
	for _, part := range parts {
		b = append(b, part...)
	}
	return b
}
