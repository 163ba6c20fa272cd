# The unit is ready when it has started, keeps its cache, and comes back after it is killed.
noise src/file 4M
sleep 2 # until the file has settled
printf 'SOURCE=%s\nMOUNTPOINT=%s\nEMBERFS_FLASH_SIZE=64M\n' "$PWD/src" "$PWD/mnt" >/etc/emberfs/test.conf
systemctl start emberfs@test
cmp mnt/file src/file
same "$(figure flash.directory)" /var/cache/emberfs/test

systemctl restart emberfs@test
cmp mnt/file src/file
same "$(figure source.bytes)" 0

# Neither a reload nor the death of the server closes an open file.
main=$(systemctl show -P MainPID emberfs@test)
exec 3<mnt/file
echo EMBERFS_RAM_SIZE=24MiB >>/etc/emberfs/test.conf
systemctl reload emberfs@test
kill -KILL "$(figure process.pid)"
echo 1 >/proc/sys/vm/drop_caches
cmp - src/file <&3
exec 3<&-
same "$(figure ram.capacity_bytes) $(figure process.restarts)" "$((24 << 20)) 2"
same "$(systemctl show -P MainPID emberfs@test)" "$main"

systemctl kill --signal KILL emberfs@test
restarted() { [ "$(systemctl show -P NRestarts emberfs@test)" = "$1" ] && systemctl -q is-active emberfs@test; }
eventually restarted 1
cmp mnt/file src/file

# An aborted connection is a failure, so systemd mounts again.
exec 3<mnt/file
fails umount --force --internal-only mnt
eventually restarted 2
exec 3<&-
cmp mnt/file src/file

# Loading a large cache may take any time.
same "$(systemctl show -P TimeoutStartUSec emberfs@test)" infinity

systemctl stop emberfs@test
fails findmnt mnt
same "$(systemctl show -P Result emberfs@test)" success
