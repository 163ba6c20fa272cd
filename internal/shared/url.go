package shared

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/netip"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
)

// A target is a parsed URL: where the engine is and how to log in.
type target struct {
	seeds          []string // host:port
	user, password string
	database       int
	tls            *tls.Config // nil for plain TCP
}

// String leaves the credentials out.
func (t target) String() string {
	s := "redis://"
	if t.tls != nil {
		s = "rediss://"
	}
	s += strings.Join(t.seeds, ",")
	if t.database != 0 {
		s += "/" + strconv.Itoa(t.database)
	}
	return s
}

// parseURL reads redis[s]://[[USER]:PASSWORD@]HOST[:PORT][,HOST[:PORT]...][/DB][?ca=FILE].
// The password argument applies if the URL has none. net/url takes no list of
// hosts and quotes its input in errors; in a mistyped URL any part may be the
// password, so these errors quote nothing.
func parseURL(raw, password string) (target, error) {
	t := target{password: strings.TrimRight(password, "\r\n")}
	scheme, rest, _ := strings.Cut(strings.Trim(raw, " \t\r\n\ufeff"), "://")
	switch strings.ToLower(scheme) {
	case "redis", "valkey":
	case "rediss", "valkeys":
		t.tls = &tls.Config{MinVersion: tls.VersionTLS12}
	default:
		return target{}, errors.New("must start with redis://, or with rediss:// for TLS")
	}
	if at := strings.LastIndexByte(rest, '@'); at >= 0 {
		if err := t.setCredentials(rest[:at]); err != nil {
			return target{}, err
		}
		rest = rest[at+1:]
	}
	rest, query, _ := strings.Cut(rest, "?")
	hosts, database, _ := strings.Cut(rest, "/")
	for host := range strings.SplitSeq(hosts, ",") {
		if err := t.addSeed(host); err != nil {
			return target{}, err
		}
	}
	n, err := strconv.ParseUint(cmp.Or(database, "0"), 10, 31)
	if err != nil {
		return target{}, errors.New("has a path that is no database number; remove it, or write it as /0")
	}
	t.database = int(n)
	if err := t.setOptions(query); err != nil {
		return target{}, err
	}
	return t, nil
}

func (t *target) setCredentials(text string) error {
	user, password, both := strings.Cut(text, ":")
	if !both && t.password == "" {
		user, password = "", user // a lone word is the password, as for redis-cli
	}
	user, userErr := url.PathUnescape(user)
	password, passwordErr := url.PathUnescape(password)
	if userErr != nil || passwordErr != nil {
		return errors.New("has a stray % in its credentials; write it as %25, or set EMBERFS_SHARED_CACHE_PASSWORD")
	}
	t.user, t.password = user, cmp.Or(password, t.password)
	return nil
}

var hostName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`)

func (t *target) addSeed(text string) error {
	text = strings.TrimSpace(text)
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port, err = net.SplitHostPort(text + ":6379")
	}
	_, ipErr := netip.ParseAddr(host)
	if err != nil || ipErr != nil && !hostName.MatchString(host) {
		return errors.New("has a missing or malformed host; write redis://HOST:PORT, with commas between several")
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return errors.New("has a bad port; use a number from 1 to 65535")
	}
	t.seeds = append(t.seeds, net.JoinHostPort(host, port))
	return nil
}

func (t *target) setOptions(query string) error {
	options, err := url.ParseQuery(query)
	file := options.Get("ca")
	options.Del("ca")
	switch {
	case err != nil || len(options) > 0:
		return errors.New("has an unknown option; the only one is ?ca=FILE")
	case file == "":
		return nil
	case t.tls == nil:
		return errors.New("has ?ca= but no TLS; start it with rediss://")
	}
	t.tls.RootCAs = x509.NewCertPool()
	if pem, err := os.ReadFile(file); err != nil || !t.tls.RootCAs.AppendCertsFromPEM(pem) {
		return errors.New("has a ?ca= file that is unreadable or holds no certificate; name a PEM file")
	}
	return nil
}
