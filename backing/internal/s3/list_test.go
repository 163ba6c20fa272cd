package s3

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/emberfs/emberfs/backing/internal/contract"
	"github.com/emberfs/emberfs/backing/internal/trial"
	"github.com/emberfs/emberfs/internal/doubles/s3test"
)

func editQuery(edit func(url.Values)) s3test.Fault {
	return editRequest(func(r *http.Request) {
		query := r.URL.Query()
		edit(query)
		r.URL.RawQuery = query.Encode()
	})
}

func pagesOf(n int) s3test.Fault {
	return editQuery(func(q url.Values) { q.Set("max-keys", strconv.Itoa(n)) })
}

func replaceInBody(pattern, with string) s3test.Fault {
	re := regexp.MustCompile(pattern)
	return rewrite(func(r *httptest.ResponseRecorder) {
		r.Body = bytes.NewBuffer(re.ReplaceAll(r.Body.Bytes(), []byte(with)))
	})
}

const tokenElement = `<NextContinuationToken>.*</NextContinuationToken>`

var (
	noToken      = replaceInBody(tokenElement, "")
	ignoreToken  = editQuery(func(q url.Values) { q.Del("continuation-token") })
	ignoreStart  = editQuery(func(q url.Values) { q.Del("start-after") })
	refuseTokens = s3test.When(func(r *http.Request) bool { return r.URL.Query().Has("continuation-token") }, s3test.Status(400, "InvalidArgument"))
)

// Whatever the keys, the page size and the store's way with tokens, a folder
// lists each valid name once, and as a folder if any key lies below it.
func TestS3ListingAgainstModel(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	stores := []s3test.Fault{chunked, noToken, ignoreToken, refuseTokens}
	rapid.Check(t, func(r *rapid.T) {
		want := map[string]bool{}
		for _, key := range rapid.SliceOfN(rapid.StringMatching(`[ab][-!./0]{0,3}`), 0, 12).Draw(r, "keys") {
			server.Put("p/"+key, nil)
			defer server.Delete("p/" + key)
			name, _, below := strings.Cut(key, "/")
			want[name] = want[name] || below
		}
		server.SetFault(chain(pagesOf(rapid.IntRange(1, 4).Draw(r, "page")), stores[rapid.IntRange(0, len(stores)-1).Draw(r, "store")]))
		got := map[string]bool{}
		for name, e := range trial.List(t, s, "p") {
			got[name] = trial.IsFolder(e)
		}
		if !maps.Equal(got, want) {
			r.Fatalf("listed %v, want %v", got, want)
		}
	})
}

func TestS3CursorSurvivesARestart(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	for _, key := range []string{"a", "a-", "a.", "a/x", "b"} {
		server.Put(key, []byte(key))
	}
	want := trial.List(t, s, "")
	server.SetFault(pagesOf(1))
	got := map[string]contract.Entry{}
	for cursor := ""; ; {
		page, err := open(t, bucketURL, Options{Endpoint: server.URL}).List(t.Context(), "", cursor)
		trial.Must(t, err)
		trial.AddPage(t, got, page)
		if cursor = page.Next; cursor == "" {
			break
		}
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("listed %v, want %v", got, want)
	}
}

func TestS3PagesOfLongNames(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	const count = 500
	for i := range count {
		server.Put(fmt.Sprintf("%01000d", i), nil)
	}
	if got := len(trial.List(t, s, "")); got != count {
		t.Errorf("listed %d names", got)
	}
}

func TestS3BrokenListingIsNeverShort(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		fault s3test.Fault
		want  error
	}{
		"HTML":            {answer(200, "<html><body>Hello</body></html>"), contract.ErrUnavailable},
		"empty":           {answer(200, ""), contract.ErrUnavailable},
		"an error as 200": {s3test.Status(200, "InternalError"), contract.ErrUnavailable},
		"a proxy's 404":   {answer(404, "not found"), contract.ErrUnavailable},
		"cut":             {s3test.CutBody(400), contract.ErrUnavailable},
		"ended early":     {replaceInBody(`</ListBucketResult>`, ""), contract.ErrUnavailable},
		"no sizes":        {replaceInBody(`<Size>\d+</Size>`, ""), contract.ErrUnavailable},
		"prefix ignored":  {editQuery(func(q url.Values) { q.Del("prefix") }), contract.ErrUnavailable},
		"no bucket":       {s3test.Status(404, "NoSuchBucket"), syscall.ENXIO},
		"no way on":       {chain(noToken, ignoreStart), syscall.EIO},
		"the same page":   {chain(ignoreToken, ignoreStart), syscall.EIO},
		"empty for ever":  {answer(200, "<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>x</NextContinuationToken></ListBucketResult>"), syscall.EIO},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			timeout := trial.Patient
			if c.want == contract.ErrUnavailable { //nolint:errorlint // the table's own value
				timeout = trial.Hasty
			}
			server, s := startS3(t, Options{Timeout: timeout})
			for _, key := range []string{"other", "p/a", "p/b", "p/c", "p/d", "p/e"} {
				server.Put(key, nil)
			}
			server.SetFault(chain(pagesOf(2), c.fault))
			trial.WantError(t, trial.ListError(t, s, "p"), c.want)
		})
	}
}

func TestS3ListingOutlastsAStall(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	server.Put("f", nil)
	server.SetFault(s3test.First(1, s3test.StallBody(200)))
	if entries := trial.List(t, hurry(s), ""); len(entries) != 1 {
		t.Errorf("listed %v", entries)
	}
	server.SetLatency(500 * time.Millisecond) // several times the wait for a stalled request
	trial.Stat(t, s, "f")
}

func TestS3ProxysNotFoundHidesNoFile(t *testing.T) {
	t.Parallel()
	server, s := startS3(t, Options{})
	server.Put("f", nil)
	server.SetFault(s3test.When(s3test.IsHead, answer(404, "<html>")))
	trial.Stat(t, s, "f")
}

const sampleListing = "\ufeff" + `<?xml version="1.0"?><!-- <a> --><s:ListBucketResult xmlns:s="a>b">
  <Prefix/><Contents><Owner><ID>1</ID><Key>no</Key></Owner><Key>a+b%2B&amp;&#x7;<![CDATA[<]]></Key>
  <LastModified>2001-09-09T01:46:40.999Z</LastModified><ETag>&quot;e&#34;</ETag><Size> 3 </Size></Contents>
  <CommonPrefixes><Prefix>d/</Prefix></CommonPrefixes><IsTruncated>true</IsTruncated>
  <NextContinuationToken>t+</NextContinuationToken><EncodingType>url</EncodingType></s:ListBucketResult>`

func TestParseListing(t *testing.T) {
	want := listing{truncated: true, token: "t+", objects: []object{
		{key: "a b+&\a<", etag: "e", size: 3, modified: 1e9, modifiedNanos: 999e6}, {key: "d/", common: true, size: -1},
	}}
	if got, err := parseListing([]byte(sampleListing)); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	want.objects[0].key = "a+b%2B&\a<"
	if got, err := parseListing([]byte(strings.Replace(sampleListing, ">url<", "><", 1))); !reflect.DeepEqual(got, want) {
		t.Errorf("without encoding, got %+v, %v", got, err)
	}
	for n := range len(sampleListing) {
		if _, err := parseListing([]byte(sampleListing[:n])); err == nil {
			t.Fatalf("the first %d bytes passed for a listing", n)
		}
	}
}

type xmlListing struct {
	XMLName  xml.Name `xml:"ListBucketResult"`
	Contents []xmlObject
}

type xmlObject struct {
	Key, LastModified, ETag, StorageClass string
	Size                                  int64
}

// FuzzParseListing feeds the parser raw input, and then the same input as a key that encoding/xml wrote.
func FuzzParseListing(f *testing.F) {
	const versions = `<ListVersionsResult><EncodingType>url</EncodingType><NextKeyMarker>a%20</NextKeyMarker><NextVersionIdMarker>1</NextVersionIdMarker>
<Version><Key>a+b</Key><VersionId>2</VersionId><IsLatest>true</IsLatest><Size>1</Size></Version><DeleteMarker><Key>c</Key></DeleteMarker></ListVersionsResult>`
	for _, seed := range []string{sampleListing, versions, "<ListBucketResult/>", "<>", "a\r\n&<'\""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		found, _ := parseListing([]byte(text))
		for _, o := range found.objects {
			if o.key == "" {
				t.Error("an empty key passed")
			}
		}
		data, err := xml.Marshal(xmlListing{Contents: []xmlObject{{Key: "k" + text}}})
		var want xmlListing
		trial.Must(t, err, xml.Unmarshal(data, &want))
		if got, err := parseListing(data); err != nil || got.objects[0].key != want.Contents[0].Key {
			t.Errorf("%q gave %+v, %v", data, got, err)
		}
	})
}

func FuzzCursors(f *testing.F) {
	f.Add(cursor{token: "t", lastKey: "a/", lastName: "a-\xff", folders: []string{"a"}, held: []object{{key: "a", etag: "e e", size: 1}}}.String())
	f.Fuzz(func(t *testing.T, text string) {
		if c, ok := parseCursor(text); ok {
			c.doneKey = "" // only format 1 has it
			if again, _ := parseCursor(c.String()); !reflect.DeepEqual(c, again) {
				t.Errorf("%+v came back as %+v", c, again)
			}
		}
	})
}

func FuzzLocations(f *testing.F) {
	for _, seed := range []string{"bucket/a/b/", "localhost:9000", "HTTPS://Host:443/x//", "k:s@host"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if bucket, prefix, err := parseBucket(text); err == nil && (bucket == "" || strings.HasPrefix(prefix, "/") || prefix != "" && !strings.HasSuffix(prefix, "/")) {
			t.Errorf("%q gave bucket %q and prefix %q", text, bucket, prefix)
		}
		if endpoint, err := parseEndpoint(text); err == nil && (!strings.HasPrefix(endpoint, "http") || strings.HasSuffix(endpoint, "/")) {
			t.Errorf("%q gave endpoint %q", text, endpoint)
		}
	})
}

// BenchmarkParseListing decodes a full page, beside encoding/xml.
func BenchmarkParseListing(b *testing.B) {
	var page xmlListing
	for i := range contract.PageEntries {
		page.Contents = append(page.Contents, xmlObject{fmt.Sprintf("folder/file-%06d", i), "2024-01-01T00:00:00.000Z", fmt.Sprintf(`"%032x"`, i), "STANDARD", 1})
	}
	data, err := xml.Marshal(page)
	trial.Must(b, err)
	b.Run("scanner", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			_, err := parseListing(data)
			trial.Must(b, err)
		}
	})
	b.Run("encoding-xml", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			trial.Must(b, xml.Unmarshal(data, new(xmlListing)))
		}
	})
}
