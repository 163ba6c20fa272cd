package csi

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/emberfs/emberfs/cmd/internal/setup"
	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/internal/origin"
)

// credentials are what a pod has for a volume. They are of one kind, or of none for a public bucket or a directory.
type credentials struct {
	keys origin.Keys

	role, stsEndpoint string
	serviceAccount    string // NAMESPACE/NAME
	token             string

	fromNode bool
}

func (c credentials) hasKeys() bool { return c.keys != origin.Keys{} }

func readCredentials(attributes map[string]string, request *spec.NodePublishVolumeRequest) (c credentials, err error) {
	isOn := func(name string) bool {
		on, bad := units.ParseSwitch(cmp.Or(attributes[name], "false"))
		if bad != nil {
			err = fmt.Errorf("the attribute %s: %w", name, bad)
		}
		return on
	}
	secret, context := maps.Clone(request.GetSecrets()), request.GetVolumeContext()
	tokens := cmp.Or(secret[tokensKey], context[tokensKey]) // a CSIDriver may have them sent in either
	delete(secret, tokensKey)
	c.role, c.stsEndpoint, c.fromNode = attributes["role-arn"], attributes["sts-endpoint"], isOn("node-credentials")

	// The node's are never a fallback, or whoever may empty a secret would get them.
	kinds := slices.DeleteFunc([]bool{len(secret) > 0, c.role != "", c.fromNode, isOn("anonymous")}, func(given bool) bool { return !given })
	const choices = `a nodePublishSecretRef, role-arn, node-credentials: "true" or anonymous: "true"`
	switch {
	case err != nil:
	case len(kinds) > 1:
		err = errors.New("the volume has several kinds of credentials; give only one of " + choices)
	case len(kinds) == 0 && (setup.IsURL(attributes["source"]) || attributes["snapshot"]+attributes["replay"] != ""):
		err = errors.New("the volume has no credentials; give it " + choices)
	case c.stsEndpoint != "" && c.role == "":
		err = errors.New("the attribute sts-endpoint goes with role-arn")
	case len(secret) > 0:
		c.keys, err = readKeys(secret)
	case c.role != "":
		c.serviceAccount = context[namespaceKey] + "/" + context[serviceAccountKey]
		c.token, err = readToken(tokens)
	}
	return c, err
}

// readKeys ignores other entries, so that a secret can serve other programs too.
func readKeys(secret map[string]string) (keys origin.Keys, err error) {
	fields := map[string]*string{"AWS_ACCESS_KEY_ID": &keys.AccessKeyID, "AWS_SECRET_ACCESS_KEY": &keys.SecretAccessKey, "AWS_SESSION_TOKEN": &keys.SessionToken}
	for _, name := range slices.Sorted(maps.Keys(secret)) {
		if field := fields[strings.ToUpper(name)]; field != nil {
			*field = strings.TrimSpace(strings.TrimPrefix(secret[name], "\uFEFF")) // one that was made from a file
		}
	}
	if keys.AccessKeyID == "" || keys.SecretAccessKey == "" {
		return keys, errors.New("the volume's secret needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	return keys, nil
}

// readToken takes the kubelet's JSON, which has a token for each audience that the CSIDriver asks for.
func readToken(text string) (string, error) {
	var tokens map[string]struct{ Token string }
	if json.Unmarshal([]byte(text), &tokens) == nil && len(tokens) == 1 {
		for _, only := range tokens {
			return only.Token, nil
		}
	}
	return "", errors.New("role-arn needs one token of the pod's service account, and the kubelet did not send that; check the chart's webIdentity.audience")
}

// hide takes the secrets out of a message, since a store may quote what it was sent.
func (c credentials) hide(message string) string {
	for _, secret := range []string{c.token, c.keys.SessionToken, c.keys.SecretAccessKey, c.keys.AccessKeyID} {
		if len(secret) >= 8 { // a shorter one would also match ordinary words
			message = strings.ReplaceAll(message, secret, "(hidden)")
		}
	}
	return message
}

// identity returns what the server needs to find credentials of this kind. dir is the mount's own.
//
// Each scope has a file of its own, so a server that has not yet heard of a new scope never reads the keys that belong to it.
func (c credentials) identity(dir, scope string) origin.Identity {
	id, file := origin.Identity{Scope: scope}, credentialsFile(dir, scope)
	switch {
	case c.hasKeys():
		id.KeysFile = file
	case c.role != "":
		id.Role, id.STSEndpoint, id.TokenFile = c.role, c.stsEndpoint, file
	}
	return id
}

func credentialsFile(dir, scope string) string {
	return filepath.Join(dir, fmt.Sprintf("%.16x", sha256.Sum256([]byte(scope))))
}

// content is that of the file which the identity names, or empty if it names none.
func (c credentials) content() []byte {
	if !c.hasKeys() {
		return []byte(c.token)
	}
	data, _ := json.Marshal(c.keys) // it has only strings
	return data
}

func (c credentials) matchesFile(file string) bool {
	stored, _ := os.ReadFile(file) // one that cannot be read is written again
	return bytes.Equal(stored, c.content())
}

// store replaces the file at once, since the server may read it at any time.
func (c credentials) store(file string) error {
	if c.matchesFile(file) {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(file), 0o750); err != nil {
		return err
	}
	if err := os.WriteFile(file+".new", c.content(), 0o640); err != nil {
		return err
	}
	return os.Rename(file+".new", file)
}
