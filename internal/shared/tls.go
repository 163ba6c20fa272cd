package shared

import (
	"crypto/tls"
	"crypto/x509"
	"net"
	"slices"
)

// tlsFor returns the settings for the node at addr, or nil for plain TCP. Its
// certificate may name that node or any host in the URL, since a Cluster's nodes
// often announce bare addresses and share the certificate of the name that users know.
func (t target) tlsFor(addr string) *tls.Config {
	if t.tls == nil {
		return nil
	}
	config := t.tls.Clone()
	config.InsecureSkipVerify = true // the built-in check knows one name only; this one takes its place
	config.VerifyConnection = func(state tls.ConnectionState) error {
		leaf, intermediates := state.PeerCertificates[0], x509.NewCertPool()
		for _, certificate := range state.PeerCertificates[1:] {
			intermediates.AddCert(certificate)
		}
		name := hostOf(addr)
		if i := slices.IndexFunc(t.seeds, func(seed string) bool { return leaf.VerifyHostname(hostOf(seed)) == nil }); i >= 0 {
			name = hostOf(t.seeds[i])
		}
		_, err := leaf.Verify(x509.VerifyOptions{DNSName: name, Roots: t.tls.RootCAs, Intermediates: intermediates})
		return err
	}
	return config
}

// hostOf never returns "", which x509 would take to mean that any name will do.
func hostOf(addr string) string {
	if host, _, _ := net.SplitHostPort(addr); host != "" {
		return host
	}
	return "localhost" // which is what Dial makes of no host
}
