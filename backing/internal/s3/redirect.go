package s3

import (
	"cmp"
	"net"
	"net/http"
	"net/url"
	"strings"

	"github.com/aws/smithy-go/encoding/httpbinding"
)

const maxRedirects = 3

// redirection returns where the store's own temporary redirect leads, or nil if
// it is not to be followed. Signed requests stay in the store's domain, and under TLS.
func redirection(e *s3Error, from *url.URL) *url.URL {
	if !e.fromS3 || e.location == "" || e.status != http.StatusTemporaryRedirect && e.status != http.StatusFound {
		return nil
	}
	to, err := from.Parse(e.location)
	if err != nil || to.Scheme != "https" && to.Scheme != from.Scheme || domain(to) != domain(from) {
		return nil
	}
	// The signature needs one spelling of each part.
	to.User, to.Host = nil, withoutDefaultPort(to)
	to.Path = cmp.Or(to.Path, "/")
	to.RawPath = httpbinding.EscapePath(to.Path, false)
	to.RawQuery = cmp.Or(encodeQuery(to.Query()), from.RawQuery)
	return to
}

// domain returns an address whole, and the last two labels of a name, or three under a country's com, co and the like.
func domain(u *url.URL) string {
	host := strings.ToLower(u.Hostname())
	if isLoopback(host) {
		return "localhost"
	}
	labels, keep := strings.Split(host, "."), 2
	if n := len(labels); n > 2 && len(labels[n-1]) == 2 && len(labels[n-2]) <= 3 {
		keep = 3
	}
	if net.ParseIP(host) != nil || len(labels) < keep {
		return host
	}
	return strings.Join(labels[len(labels)-keep:], ".")
}
