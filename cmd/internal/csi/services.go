package csi

// The gRPC services that the kubelet calls.

import (
	"context"
	"crypto/rand"
	"path/filepath"
	"regexp"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/emberfs/emberfs/cmd/internal/handover"
)

// registrationService does the job of the usual node-driver-registrar sidecar.
type registrationService struct {
	registration.UnimplementedRegistrationServer
	*plugin
}

func (s registrationService) GetInfo(context.Context, *registration.InfoRequest) (*registration.PluginInfo, error) {
	return &registration.PluginInfo{Type: registration.CSIPlugin, Name: driverName, Endpoint: s.csiSocket(), SupportedVersions: []string{"1.0.0"}}, nil
}

func (s registrationService) NotifyRegistrationStatus(_ context.Context, result *registration.RegistrationStatus) (*registration.RegistrationStatusResponse, error) {
	s.ready.Store(result.GetPluginRegistered())
	if result.GetPluginRegistered() {
		s.Log.Info("registered with the kubelet")
	} else {
		s.Log.Error("the kubelet refuses the driver, and will try again", "error", result.GetError())
	}
	return &registration.RegistrationStatusResponse{}, nil
}

type identityService struct {
	spec.UnimplementedIdentityServer
	*plugin
}

func (s identityService) GetPluginInfo(context.Context, *spec.GetPluginInfoRequest) (*spec.GetPluginInfoResponse, error) {
	return &spec.GetPluginInfoResponse{Name: driverName, VendorVersion: s.Program.Version}, nil
}

// GetPluginCapabilities has none: volumes exist already, so there is no controller.
func (identityService) GetPluginCapabilities(context.Context, *spec.GetPluginCapabilitiesRequest) (*spec.GetPluginCapabilitiesResponse, error) {
	return &spec.GetPluginCapabilitiesResponse{}, nil
}

func (s identityService) Probe(context.Context, *spec.ProbeRequest) (*spec.ProbeResponse, error) {
	s.mounts.mu.Lock()
	defer s.mounts.mu.Unlock()
	return &spec.ProbeResponse{Ready: wrapperspb.Bool(s.mounts.synced)}, nil
}

type nodeService struct {
	spec.UnimplementedNodeServer
	*plugin
}

func (s nodeService) NodeGetInfo(context.Context, *spec.NodeGetInfoRequest) (*spec.NodeGetInfoResponse, error) {
	return &spec.NodeGetInfoResponse{NodeId: s.NodeName}, nil
}

// NodeGetCapabilities has none. The kubelet's staging step would come without a pod, and so without a pod's credentials.
func (nodeService) NodeGetCapabilities(context.Context, *spec.NodeGetCapabilitiesRequest) (*spec.NodeGetCapabilitiesResponse, error) {
	return &spec.NodeGetCapabilitiesResponse{}, nil
}

func (s nodeService) NodePublishVolume(ctx context.Context, request *spec.NodePublishVolumeRequest) (*spec.NodePublishVolumeResponse, error) {
	if request.GetVolumeId() == "" || !filepath.IsAbs(request.GetTargetPath()) || request.GetVolumeCapability() == nil {
		return nil, status.Error(codes.InvalidArgument, "a volume ID, an absolute target path and a capability are needed")
	}
	target := filepath.Clean(request.GetTargetPath())
	v, invalid := readVolume(request, s.Policy)
	published, err := s.mounts.republish(request.GetVolumeId(), target, v)
	switch {
	case err != nil:
	case published && invalid != nil: // an error would make the kubelet take the volume for unmounted
		s.Log.Warn("a running pod's volume is no longer valid, and stays as it was", "volume", request.GetVolumeId(), "error", invalid)
	case published:
	case invalid != nil:
		err = status.Error(codes.InvalidArgument, invalid.Error())
	default:
		err = forPod(s.publish(ctx, v, target), v)
	}
	return &spec.NodePublishVolumeResponse{}, err
}

func (s nodeService) publish(ctx context.Context, v *volume, target string) error {
	state := &handover.State{Source: v.source(), Borrowed: true, Prepared: true, VolumeID: v.id, Instance: rand.Text()}
	state.Settings = s.Normalize(v.settings())
	if v.noExec {
		state.KernelOptions = []string{"noexec"}
	}
	if _, err := s.Program.Configure(state); err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	return s.mounts.publish(ctx, v, state, target)
}

var (
	flagDashes = regexp.MustCompile(`(^|\s)--([a-z])`)
	// A request's ID would make each of the kubelet's attempts an event of its own.
	requestID = regexp.MustCompile(` \(request ID "[^"]*"\)`)
)

// forPod turns an error into one line for a pod's events. It has no secret, and names attributes where mount names flags.
func forPod(err error, v *volume) error {
	if err == nil {
		return nil
	}
	failure, isStatus := status.FromError(err)
	if !isStatus {
		failure = status.New(codes.Internal, err.Error())
	}
	line := strings.Join(strings.Fields(strings.ToValidUTF8(v.credentials.hide(failure.Message()), "?")), " ")
	return status.Error(failure.Code(), flagDashes.ReplaceAllString(requestID.ReplaceAllString(line, ""), "$1$2"))
}

func (s nodeService) NodeUnpublishVolume(_ context.Context, request *spec.NodeUnpublishVolumeRequest) (*spec.NodeUnpublishVolumeResponse, error) {
	if request.GetVolumeId() == "" || !filepath.IsAbs(request.GetTargetPath()) {
		return nil, status.Error(codes.InvalidArgument, "a volume ID and an absolute target path are needed")
	}
	if err := s.mounts.unpublish(filepath.Clean(request.GetTargetPath())); err != nil {
		return nil, status.Error(codes.Internal, err.Error())
	}
	return &spec.NodeUnpublishVolumeResponse{}, nil
}
