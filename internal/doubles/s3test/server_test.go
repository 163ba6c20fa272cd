package s3test

import (
	"io"
	"net/http"
	"strings"
	"testing"
)

func get(t *testing.T, url string) (status int, body string, err error) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	if err != nil {
		t.Fatal(err)
	}
	reply, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, "", err
	}
	defer func() { _ = reply.Body.Close() }()
	data, err := io.ReadAll(reply.Body)
	return reply.StatusCode, string(data), err
}

func TestServesCountsAndFails(t *testing.T) {
	s := Start()
	defer s.Close()
	s.Put("a/b", []byte("0123456789"))
	s.SetRate(1000)
	url := s.URL + "/" + Bucket + "/a/b"
	if _, body, err := get(t, url); body != "0123456789" || err != nil {
		t.Errorf("got %q, %v", body, err)
	}
	s.SetFault(First(1, CutBody(4)))
	if _, body, err := get(t, url); body != "0123" || err == nil {
		t.Errorf("a cut body gave %q, %v", body, err)
	}
	s.Delete("a/b")
	if status, _, _ := get(t, url); status != http.StatusNotFound {
		t.Errorf("a deleted object gave %d", status)
	}
	if got, want := s.Counts(), (Counts{Gets: 3, Bytes: 14}); got != want {
		t.Errorf("counted %+v, want %+v", got, want)
	}
}

func TestListingPagesByFolder(t *testing.T) {
	s := Start()
	defer s.Close()
	for _, key := range []string{"a/1", "a/2", "b"} {
		s.Put(key, nil)
	}
	url := s.URL + "/" + Bucket + "?list-type=2&delimiter=/&max-keys=1"
	_, first, _ := get(t, url)
	_, rest, _ := strings.Cut(first, "<NextContinuationToken>")
	token, _, _ := strings.Cut(rest, "<")
	_, second, _ := get(t, url+"&continuation-token="+token)
	if !strings.Contains(first, "<Prefix>a/<") || !strings.Contains(second, "<Key>b<") || !strings.Contains(second, "<IsTruncated>false<") {
		t.Errorf("wrong pages:\n%s\n%s", first, second)
	}
}
