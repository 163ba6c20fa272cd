# The first access mounts, with and without a supervisor. It would wait for ever if
# the daemon touched the mount point from outside systemd's process group.
noise src/file 1M
unit=$(systemd-escape --path "$PWD/mnt").automount
for supervise in off on; do
	echo "$PWD/src $PWD/mnt fuse.emberfs x-systemd.automount,supervise=$supervise,flash-size=64M,cache-dir=$PWD/cache 0 0" >/etc/fstab
	systemctl daemon-reload
	systemctl start "$unit"
	timeout 60 cmp mnt/file src/file
	emberfs restart mnt
	cmp mnt/file src/file
	emberfs unmount mnt
	systemctl stop "$unit"
done
: >/etc/fstab
systemctl daemon-reload
