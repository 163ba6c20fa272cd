package s3

import (
	"net/http"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"pgregory.net/rapid"

	"github.com/emberfs/emberfs/backing/internal/trial"
)

func TestSignatureIsTheSDKs(t *testing.T) {
	t.Parallel()
	_, s := startS3(t, Options{})
	c := s.client
	rapid.Check(t, func(r *rapid.T) {
		text, few := rapid.String(), rapid.SampledFrom([]string{"a", "b+/="})
		request := request{method: http.MethodHead, key: text.Draw(r, "key")}
		if rapid.Bool().Draw(r, "listing") {
			request = query{prefix: text.Draw(r, "prefix"), token: text.Draw(r, "token"), after: text.Draw(r, "after")}.request()
		}
		via := *c.route.Load()
		via.signingRegion, c.requesterPays = few.Draw(r, "region"), rapid.Bool().Draw(r, "pays")
		with := signing{via: &via, skew: time.Duration(rapid.IntRange(0, 1).Draw(r, "days")) * 24 * time.Hour, keys: &keys{Credentials: aws.Credentials{
			AccessKeyID: "id", SecretAccessKey: few.Draw(r, "secret"), SessionToken: rapid.StringMatching(`[a-z+/=]{0,9}`).Draw(r, "session"),
		}}}
		got := c.build(t.Context(), request, with)

		// A signer that is kept takes one access key for one secret.
		sdk := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
		want := got.Clone(t.Context())
		want.Header.Del("Accept-Encoding")
		want.Header.Del("Authorization")
		signedAt, err := time.Parse("20060102T150405Z", got.Header.Get("X-Amz-Date"))
		trial.Must(t, err, sdk.SignHTTP(t.Context(), with.keys.Credentials, want, emptyBodySHA256, "s3", via.signingRegion, signedAt))
		if a, b := got.Header.Get("Authorization"), want.Header.Get("Authorization"); a != b || got.URL.String() != want.URL.String() {
			r.Fatalf("%v is signed with %s, want %s", got.URL, a, b)
		}
	})
}
