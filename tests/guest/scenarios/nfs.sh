# The kernel's NFS client and server, with protocols 3 and 4.2.
fill_source
mkdir nfs
echo "$PWD/src 127.0.0.1(ro,no_root_squash,no_subtree_check)" >/etc/exports
printf '[nfsd]\ngrace-time=10\nlease-time=10\n' >/etc/nfs.conf.d/short.conf
systemctl start nfs-server
for version in 3 4.2; do
	echo "version $version"
	mount -t nfs -o vers=$version,timeo=20 "127.0.0.1:$PWD/src" nfs
	check_network_source nfs
	check_outage nfs 'systemctl stop nfs-server' 'systemctl start nfs-server'
	eventually umount nfs
done
systemctl stop nfs-server
