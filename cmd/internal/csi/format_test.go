package csi

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/emberfs/emberfs/internal/origin"
)

// A later release must find a node's cached entries, and the credentials of the mounts that it takes over.
func TestScopesAndCredentialsKeepTheirForm(t *testing.T) {
	keys := credentials{keys: origin.Keys{AccessKeyID: "id", SecretAccessKey: "secret", SessionToken: "session"}}
	table := t.TempDir()
	if err := os.Symlink("keys STORED", filepath.Join(table, "4667b2053b7f7ee5c7284361b6f08ed882927f298ac4845b8885584e74539622")); err != nil {
		t.Fatal(err)
	}
	for want, c := range map[string]credentials{
		"keys STORED": keys, "node": {fromNode: true}, "public": {},
		`role "arn" at "https://sts" for "default/reader"`: {role: "arn", stsEndpoint: "https://sts", serviceAccount: "default/reader", token: "any"},
	} {
		if got, err := scopeTable(table).scopeOf(&volume{attributes: map[string]string{"source": "s3://bucket/"}, credentials: c}); got != want || err != nil {
			t.Errorf("scope %q, %v; want %q", got, err, want)
		}
	}
	got := keys.identity("/run", "keys STORED").KeysFile + " " + string(keys.content())
	if want := `/run/4d6c2a8e8093eba602ef992d968d6857 {"AccessKeyID":"id","SecretAccessKey":"secret","SessionToken":"session"}`; got != want {
		t.Errorf("the keys are stored as %s, want %s", got, want)
	}
}
