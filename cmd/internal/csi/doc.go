// Package csi is the Kubernetes driver. It runs as two processes on each node.
//
// The plugin is privileged. It answers the kubelet, and mounts and unmounts, but
// reads no data. It makes one FUSE mount for each volume and identity, and bind-mounts
// that into each pod's directory (publish.go). The first is called a staging mount,
// though CSI's NodeStageVolume has no part in it. The plugin learns about mounts
// only from the mount table: a stat would hang while no server answers.
//
// The server is unprivileged. It has the node's cache, and answers the kernel for
// all the mounts, which it cannot even see (server.go).
//
// A mount lives for as long as any process has its /dev/fuse open, and a server
// needs its shared memory too. So both processes hold both. Whichever starts gets
// them from the other, over a Unix socket (peer.go, manager.go). Pods therefore
// outlive the death of either, and three file locks keep the two from being replaced
// at the same time (locks.go). If no server comes, the plugin aborts the mounts,
// so that programs fail and do not hang.
//
// Credentials pass from the plugin to the server in files, on a tmpfs (credentials.go).
package csi

// driverName is what volumes call the driver.
const driverName = "emberfs"
