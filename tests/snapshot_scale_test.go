package tests

import (
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"flag"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"sort"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

var scaleKeys = flag.Int("keys", 1_000_000, "how many objects BenchmarkSnapshotOfManyKeys lists")

// A madeUpBucket has folders of 1,300 images each, and holds none of it in memory.
type madeUpBucket struct {
	keys      int
	versionID func(hash [32]byte) string // nil without versioning
}

func (madeUpBucket) object(i int) (key, etag string, size int64) {
	key = fmt.Sprintf("train/n%08d/n%08d_%04d.JPEG", i/1300*17, i/1300*17, i%1300*7)
	hash := md5.Sum([]byte(key))
	return key, fmt.Sprintf(`"%x"`, hash), 20_000 + int64(hash[0])<<10 + int64(hash[1])*4
}

func (m madeUpBucket) after(key string) int {
	return sort.Search(m.keys, func(i int) bool { k, _, _ := m.object(i); return k > key })
}

func (m madeUpBucket) serve(w http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
	q := r.URL.Query()
	switch {
	case s3test.IsGet(r):
		_, etag, size := m.object(m.after(s3test.Key(r)) - 1)
		w.Header().Set("Etag", etag)
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(strings.Repeat("x", int(size))))
	case q.Has("versioning") && m.versionID != nil:
		fmt.Fprint(w, "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>")
	case q.Has("versioning"):
		fmt.Fprint(w, "<VersioningConfiguration/>")
	default:
		m.list(w, q)
	}
}

func (m madeUpBucket) list(w http.ResponseWriter, q url.Values) {
	root, element, marker := "ListBucketResult", "Contents", "NextContinuationToken"
	if q.Has("versions") {
		root, element, marker = "ListVersionsResult", "Version", "NextKeyMarker"
	}
	limit, _ := strconv.Atoi(q.Get("max-keys"))
	first := m.after(q.Get("start-after") + q.Get("continuation-token") + q.Get("key-marker"))
	end, body := min(first+limit, m.keys), []byte("<"+root+">")
	for i := first; i < end; i++ {
		key, etag, size := m.object(i)
		body = fmt.Appendf(body, "<%s><Key>%s</Key><ETag>%s</ETag><Size>%d</Size><LastModified>%s</LastModified>",
			element, key, etag, size, time.Unix(1.7e9+int64(i)/50+size%30, 0).UTC().Format(time.RFC3339))
		if q.Has("versions") {
			body = fmt.Appendf(body, "<VersionId>%s</VersionId>", m.versionID(sha256.Sum256([]byte(key))))
		}
		body = fmt.Appendf(body, "</%s>", element)
		if i == end-1 && end < m.keys {
			body = fmt.Appendf(body, "<%s>%s</%[1]s>", marker, key)
		}
	}
	_, _ = w.Write(fmt.Appendf(body, "</%s>", root)) // the client may have left
}

// BenchmarkSnapshotOfManyKeys takes a snapshot with the real binary, mounts it and reads its last file.
func BenchmarkSnapshotOfManyKeys(b *testing.B) {
	for name, versionID := range map[string]func([32]byte) string{
		"no IDs": nil,
		"IDs as MinIO": func(h [32]byte) string {
			return fmt.Sprintf("%x-%x-%x-%x-%x", h[:4], h[4:6], h[6:8], h[8:10], h[10:16])
		},
		"IDs as AWS": func(h [32]byte) string { return base64.URLEncoding.EncodeToString(h[:24]) },
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				measureSnapshot(b, madeUpBucket{*scaleKeys, versionID})
			}
		})
	}
}

func measureSnapshot(b *testing.B, objects madeUpBucket) {
	must := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	binary, err := plainBinary()
	must(err)
	server, dir := s3test.Start(), b.TempDir()
	defer server.Close()
	server.SetFault(objects.serve)
	server.SetLatency(100 * time.Millisecond) // about what a cloud store takes over a full page
	run := func(args ...string) *os.ProcessState {
		cmd := exec.Command(binary, args...)
		cmd.Dir, cmd.Env, cmd.Stderr = dir, server.Env(), os.Stderr
		must(cmd.Run())
		return cmd.ProcessState
	}

	began := time.Now()
	usage := run("snapshot", bucket, "file").SysUsage().(*syscall.Rusage)
	b.ReportMetric(time.Since(began).Seconds(), "s-to-take")
	b.ReportMetric(float64(usage.Maxrss)/kib, "MiB-to-take")
	b.ReportMetric(float64(server.Counts().Lists), "LISTs")
	file, err := os.Stat(filepath.Join(dir, "file"))
	must(err)
	b.ReportMetric(float64(file.Size())/mib, "MiB-of-file")

	server.SetLatency(25 * time.Millisecond)
	last, _, _ := objects.object(objects.keys - 1)
	began = time.Now()
	run("mount", "--daemon", "--log-file=log", "--cache-dir=cache", "--snapshot=file", bucket, "mnt")
	defer run("unmount", "mnt")
	must(exec.Command("cat", filepath.Join(dir, "mnt", last)).Run())
	b.ReportMetric(time.Since(began).Seconds(), "s-to-first-read")
}
