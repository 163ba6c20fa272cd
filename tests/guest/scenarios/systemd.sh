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

systemctl kill --signal KILL emberfs@test
restarted() { [ "$(systemctl show -P NRestarts emberfs@test)" = 1 ] && systemctl -q is-active emberfs@test; }
eventually restarted
cmp mnt/file src/file

systemctl stop emberfs@test
fails findmnt mnt
same "$(systemctl show -P Result emberfs@test)" success
