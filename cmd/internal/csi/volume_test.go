package csi

import (
	"strings"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
)

// Whoever may write a pod chooses an inline volume's attributes, given here as lines of name=value.
func FuzzInlineVolume(f *testing.F) {
	const source = "source=s3://bucket/a\nEndpoint= https://store/\n"
	for _, more := range []string{
		"anonymous=yes\nmetadataTTL=1h\nsnapshot=s3://bucket/s\nreplay=s3://bucket/r",
		"role-arn=arn\nsts_endpoint=https://sts",
		"role-arn=arn\nsts_endpoint=https://other",
		"anonymous=yes\nEndpoint=https://other",
		"anonymous=yes\nsource=/data",
		"anonymous=yes\nsnapshot=/run/keys",
		"anonymous=yes\ncache-dir=/run",
		"node-credentials=true",
	} {
		f.Add(source+more, "ro, NoExec")
	}
	f.Fuzz(func(t *testing.T, lines, options string) {
		given := map[string]string{}
		for line := range strings.SplitSeq(lines, "\n") {
			name, value, _ := strings.Cut(line, "=")
			given[name] = value
		}
		given[inlineKey], given[tokensKey] = "true", `{"sts": {"token": "t"}}`
		mount := &spec.VolumeCapability_Mount{Mount: &spec.VolumeCapability_MountVolume{MountFlags: []string{options}}}
		request := &spec.NodePublishVolumeRequest{VolumeContext: given, VolumeCapability: &spec.VolumeCapability{AccessType: mount}}
		v, err := readVolume(request, Policy{InlineEndpoints: []string{"https://store", "https://sts"}, Directories: []string{"/data"}})
		if err != nil {
			if strings.ContainsAny(err.Error(), "\n\r\x1b") {
				t.Fatalf("the error %q is not a line of text", err)
			}
			return
		}

		isAllowed := func(endpoint string) bool {
			endpoint = strings.TrimRight(endpoint, "/")
			return strings.EqualFold(endpoint, "https://store") || strings.EqualFold(endpoint, "https://sts")
		}
		settings, c := v.settings(), v.credentials
		if !isAllowed(settings["endpoint"].Text) || c.role != "" && !isAllowed(c.stsEndpoint) {
			t.Errorf("%q reaches a store that the administrator has not allowed", lines)
		}
		if _, movesCache := settings["cache-dir"]; movesCache || c.fromNode {
			t.Errorf("%q uses what is the node's", lines)
		}
		for _, location := range []string{v.source(), settings["snapshot"].Text, settings["replay"].Text} {
			if location != "" && !strings.Contains(location, "://") {
				t.Errorf("%q names the node's file %q", lines, location)
			}
		}
	})
}
