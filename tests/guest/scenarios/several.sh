# Two units and an automount name one cache directory. Each outlives the others.
noise src/file 4M
mkdir src/inner second third
noise src/inner/file 4M
sleep 2 # until the files have settled
unit() { printf 'SOURCE=%s\nMOUNTPOINT=%s\nEMBERFS_FLASH_SIZE=64M\nEMBERFS_CACHE_DIR=%s\n' "$PWD/$2" "$PWD/$3" "$PWD/cache" >"/etc/emberfs/$1.conf"; }
unit first src second
unit later src/inner mnt
automount=$(systemd-escape --path "$PWD/third").automount
echo "$PWD/src $PWD/third fuse.emberfs x-systemd.automount,cache-dir=$PWD/cache 0 0" >/etc/fstab
systemctl daemon-reload

systemctl start emberfs@first emberfs@later "$automount"
timeout 60 cmp third/file src/file
exec 3<mnt/file 4<third/file
systemctl reload emberfs@later
same "$(figure flash.directory) $(figure process.restarts)" "$PWD/cache 1"

systemctl stop emberfs@first
same "$(systemctl show -P Result emberfs@first)" success
echo 1 >/proc/sys/vm/drop_caches
cmp - src/inner/file <&3
same "$(figure flash.directory) $(figure process.crashes)" "$PWD/cache 0"
exec 3<&-

systemctl stop emberfs@later
cmp - src/file <&4
exec 4<&-
emberfs unmount third
systemctl stop "$automount"
: >/etc/fstab
systemctl daemon-reload
