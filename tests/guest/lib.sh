# Every scenario starts with these. The first command that fails ends it.
set -Eeuo pipefail
trap 'echo "${BASH_SOURCE[0]:-}:$LINENO: failed: $BASH_COMMAND" >&2' ERR
mkdir src mnt

# same GOT WANT
same() { [ "$1" = "$2" ] || { echo "got '$1', want '$2'" >&2; return 1; }; }

# fails COMMAND... succeeds if the command ends by itself, with an error.
fails() {
	local status=0
	timeout 60 "$@" || status=$?
	[ $status != 0 ] && [ $status != 124 ]
}

# eventually COMMAND... repeats the command until it succeeds, for about two minutes.
eventually() {
	local deadline=$((SECONDS + 120))
	until "$@" 2>/dev/null; do
		[ $SECONDS -lt $deadline ] || { echo "waited in vain for: $*" >&2; return 1; }
		sleep 0.5
	done
}

# noise FILE SIZE [DATE] writes random bytes, dated in the past.
noise() { head -c "$2" /dev/urandom >"$1" && touch -d "${3:-1 day ago}" "$1"; }

# up SOURCE [FLAG...] mounts at ./mnt, with its cache in ./cache and its log in ./log.
up() {
	emberfs mount --daemon --cache-dir cache --log-file log --ram-size 32MiB --flash-size 256MiB "$@" mnt >/dev/null
}

down() { emberfs unmount mnt; }

# figure GROUP.FIELD prints one value of the statistics of ./mnt.
figure() {
	emberfs stats --json mnt | python3 -c 'import json, sys; print(json.load(sys.stdin)[sys.argv[1]][sys.argv[2]])' "${1%.*}" "${1#*.}"
}

# fill_source puts a small tree in ./src, with a folder of more than one page.
fill_source() {
	mkdir -p src/deep/er src/long
	noise src/large 6M
	noise src/deep/er/small 1000
	(cd src/long && seq -f 'name-%04g' 1100 | xargs touch -d '1 day ago')
	sleep 2 # until the files have settled
}

# check_network_source FOLDER reads ./src, as fill_source left it, through a network mount of it.
check_network_source() {
	rm -rf cache
	up "$1" --metadata-ttl 1h
	stat mnt/long/name-000{1,2,3} >/dev/null # these lookups list the first page only
	cmp mnt/large src/large
	cmp mnt/deep/er/small src/deep/er/small
	down

	up "$1" --metadata-ttl 1h
	same "$(ls mnt/long)" "$(ls src/long)"
	cmp mnt/large src/large
	same "$(figure source.bytes)" 0
	down

	# A file is replaced at the server while it is being read, here and by another program.
	noise src/changing 4M '3 hours ago'
	noise next 4M '2 hours ago'
	up "$1" --metadata-ttl 0s
	eventually cmp "$1/changing" src/changing
	exec 3<mnt/changing 4<"$1/changing"
	head -c 20000 <&3 >/dev/null
	cp src/changing before
	mv next src/changing
	tail -c 1 mnt/changing >/dev/null || true
	cat <&3 >/dev/null || true
	cat <&4 >/dev/null || true
	exec 3<&- 4<&-
	turns_into mnt/changing before src/changing

	cp src/changing before
	noise src/changing 4M '1 hour ago' # and now rewritten in place
	turns_into mnt/changing before src/changing
	down
}

# turns_into FILE OLD NEW reads a file until it is NEW. The source's own client may
# go on showing OLD for some seconds, but no reading may be anything else.
turns_into() {
	for _ in $(seq 10); do
		eventually cp "$1" copy
		cmp -s copy "$3" && return
		cmp copy "$2"
		sleep 3
	done
	echo "$1 stays old" >&2
	return 1
}

# check_outage FOLDER STOP START checks a mount while the two commands take its server away and bring it back.
check_outage() {
	rm -rf cache
	up "$1" --metadata-ttl 1s --timeout 5s
	ls -R mnt/deep mnt >/dev/null
	cmp mnt/large src/large
	$2
	echo 3 >/proc/sys/vm/drop_caches
	sleep 2
	timeout 60 cmp mnt/large src/large
	fails cat mnt/deep/er/small
	$3
	eventually cp mnt/deep/er/small copy
	cmp copy src/deep/er/small
	down
}
