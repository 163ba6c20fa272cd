package csi

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/setup"
)

var (
	// flagAttributes are the flags of mount that a volume may give. The others are the
	// node's to choose, or name its files, or would let a volume into another's cached entries.
	flagAttributes = []string{
		"endpoint", "region", "addressing", "anonymous", "requester-pays", "snapshot", "replay",
		"metadata-ttl", "negative-ttl", "prefetch", "max-bandwidth", "timeout", "hedge", "uid", "gid", "file-mode", "dir-mode",
	}
	ownAttributes = []string{"source", "role-arn", "sts-endpoint", "node-credentials"}

	// impliedOptions are the mountOptions that say what holds anyway.
	impliedOptions = []string{"ro", "nosuid", "nodev", "noatime", "nodiratime", "relatime", "allow_other", "allow-other"}
)

// The kubelet adds these to a volume's attributes, over any of the same name.
const (
	kubeletPrefix     = "csi.storage.k8s.io/"
	inlineKey         = kubeletPrefix + "ephemeral"
	namespaceKey      = kubeletPrefix + "pod.namespace"
	serviceAccountKey = kubeletPrefix + "serviceAccount.name"
	tokensKey         = kubeletPrefix + "serviceAccount.tokens"
)

// A Policy is what the administrator allows beyond persistent volumes of buckets.
type Policy struct {
	// InlineEndpoints are those that an inline volume may name, with "aws" for giving none. Without any, inline volumes are refused.
	InlineEndpoints []string
	// Directories may be the source of a persistent volume. The server must see them.
	Directories []string
}

// A volume is a request to publish, checked.
type volume struct {
	id          string
	name        string            // of the persistent volume, or of an inline one in its pod
	attributes  map[string]string // without the kubelet's
	noExec      bool
	credentials credentials
}

// readVolume refuses what the driver does not know or the policy does not allow. The values of flags are left to mount's own parser.
func readVolume(request *spec.NodePublishVolumeRequest, policy Policy) (*volume, error) {
	inline := request.GetVolumeContext()[inlineKey] == "true"
	if inline && len(policy.InlineEndpoints) == 0 {
		return nil, errors.New("inline volumes are off; use a persistent volume, or have the administrator set the chart's inline.endpoints")
	}
	// The kubelet's target is PODS/UID/volumes/kubernetes.io~csi/NAME/mount.
	v := &volume{id: request.GetVolumeId(), name: filepath.Base(filepath.Dir(request.GetTargetPath()))}
	if request.GetVolumeCapability().GetMount() == nil {
		return nil, errors.New("an emberfs volume is a file system; leave out volumeMode: Block")
	}
	if err := v.readAttributes(request.GetVolumeContext()); err != nil {
		return nil, err
	}
	if err := v.readOptions(request.GetVolumeCapability().GetMount().GetMountFlags()); err != nil {
		return nil, err
	}
	if err := policy.checkPaths(v, inline); err != nil {
		return nil, err
	}
	var err error
	v.credentials, err = readCredentials(v.attributes, request)
	if err == nil && inline {
		err = policy.checkInline(v)
	}
	if err != nil {
		return nil, err
	}
	return v, nil
}

func (v *volume) readAttributes(given map[string]string) error {
	v.attributes = map[string]string{}
	for _, typed := range slices.Sorted(maps.Keys(given)) {
		if strings.HasPrefix(typed, kubeletPrefix) || strings.HasPrefix(typed, "storage.kubernetes.io/") {
			continue
		}
		// metadataTTL and Metadata_TTL are metadata-ttl.
		bare := strings.NewReplacer("-", "", "_", "", " ", "").Replace
		known := slices.Concat(ownAttributes, flagAttributes)
		i := slices.IndexFunc(known, func(name string) bool { return strings.EqualFold(bare(name), bare(typed)) })
		if i < 0 {
			return fmt.Errorf("a volume has no attribute %.60q; the attributes are %s", typed, strings.Join(known, ", "))
		}
		if _, twice := v.attributes[known[i]]; twice {
			return fmt.Errorf("the attribute %s is given twice", known[i])
		}
		v.attributes[known[i]] = strings.TrimSpace(given[typed])
	}
	maps.DeleteFunc(v.attributes, func(_, value string) bool { return value == "" }) // as a template leaves them
	if v.source() == "" {
		return errors.New("the attribute source is missing; give s3://bucket[/prefix]")
	}
	return nil
}

func (v *volume) readOptions(lists []string) error {
	for option := range strings.SplitSeq(strings.ToLower(strings.Join(lists, ",")), ",") {
		switch option = strings.TrimSpace(option); {
		case option == "noexec":
			v.noExec = true
		case option != "" && !slices.Contains(impliedOptions, option):
			name, _, _ := strings.Cut(option, "=")
			return fmt.Errorf("mountOptions may have noexec, but not %.60q; settings go in volumeAttributes", name)
		}
	}
	return nil
}

func (v *volume) source() string { return v.attributes["source"] }

// checkInline limits what anyone who may write a pod can ask for.
func (p Policy) checkInline(v *volume) error {
	if v.credentials.fromNode {
		return errors.New("an inline volume may not use node-credentials; give it a nodePublishSecretRef or a role-arn")
	}
	endpoints := map[string]string{"endpoint": v.attributes["endpoint"]}
	if v.credentials.role != "" {
		endpoints["sts-endpoint"] = v.credentials.stsEndpoint
	}
	for name, endpoint := range endpoints {
		matches := func(allowed string) bool {
			if strings.EqualFold(allowed, "aws") {
				return endpoint == ""
			}
			return strings.EqualFold(strings.TrimRight(allowed, "/"), strings.TrimRight(endpoint, "/"))
		}
		if !slices.ContainsFunc(p.InlineEndpoints, matches) {
			return fmt.Errorf("an inline volume may not use this %s; the administrator allows %s", name, strings.Join(p.InlineEndpoints, ", "))
		}
	}
	return nil
}

// checkPaths keeps a volume from naming the server's own files, among which are the other volumes' keys.
func (p Policy) checkPaths(v *volume, inline bool) error {
	for _, name := range []string{"snapshot", "replay"} {
		if value := v.attributes[name]; value != "" && !setup.IsURL(value) {
			return fmt.Errorf("the attribute %s must be s3://bucket/key, since the volume may not name a file of the node", name)
		}
	}
	// Not a folder inside one, which whoever may write there could replace with a link.
	isListed := func(dir string) bool { return filepath.Clean(dir) == filepath.Clean(v.source()) }
	switch {
	case setup.IsURL(v.source()):
		return nil
	case inline:
		return errors.New("an inline volume's source must be s3://bucket[/prefix]")
	case !slices.ContainsFunc(p.Directories, isListed):
		return errors.New("the source is neither s3://bucket[/prefix] nor one of the chart's directories")
	}
	v.attributes["source"] = filepath.Clean(v.source())
	return nil
}

// settings returns the attributes that are flags, as mount would have been given them.
func (v *volume) settings() map[string]handover.Setting {
	settings := map[string]handover.Setting{"allow-other": {Text: "true", Rank: handover.FromFlag}}
	for _, name := range flagAttributes {
		if text, given := v.attributes[name]; given {
			settings[name] = handover.Setting{Text: text, Origin: "the attribute " + name, Rank: handover.FromFlag}
		}
	}
	return settings
}

// mountName is the same for all the pods that may share a mount. Two volumes never
// do, even with the same keys, since their secrets may come to differ.
func (v *volume) mountName(scope string) string {
	// fmt prints a map in the order of its keys.
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %q %v", v.id, v.name, scope, v.attributes, v.noExec))
	return fmt.Sprintf("%.63s-%x", v.name, sum[:8])
}
