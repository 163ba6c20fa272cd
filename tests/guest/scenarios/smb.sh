# The kernel's SMB client and Samba, with the server's inode numbers and without.
fill_source
mkdir smb
cat >/etc/samba/smb.conf <<CONF
[global]
map to guest = bad user
load printers = no
[share]
path = $PWD/src
guest ok = yes
# Without leases the client notices what is changed on the server's own disk.
oplocks = no
CONF
systemctl start smbd
for inodes in serverino noserverino; do
	echo "with $inodes"
	eventually mount -t cifs -o guest,echo_interval=5,$inodes //127.0.0.1/share smb
	check_network_source smb

	# A name in another case resolves, before its folder is listed and after.
	up smb --metadata-ttl 1s
	cmp mnt/LARGE src/large
	sleep 2
	ls mnt >/dev/null
	cmp mnt/LARGE src/large
	down
	[ $inodes = noserverino ] || check_outage smb 'systemctl stop smbd' 'systemctl start smbd'
	eventually umount smb
done
systemctl stop smbd
