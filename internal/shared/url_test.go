package shared

import (
	"strings"
	"testing"
)

var goodURLs = []struct{ url, env, address, user, password string }{
	{"redis://cache", "", "redis://cache:6379", "", ""},
	{"\ufeff REDISS://cache:7000/ \r\n", "env\r\n", "rediss://cache:7000", "", "env"},
	{"valkey://a:1, b ,[::1]:3,[::2]/4", "", "redis://a:1,b:6379,[::1]:3,[::2]:6379/4", "", ""},
	{"redis://app:p@s/s?w#%25@cache", "env", "redis://cache:6379", "app", "p@s/s?w#%"},
	{"redis://app@cache", "env", "redis://cache:6379", "app", "env"},
	{"redis://word@cache", "", "redis://cache:6379", "", "word"},
}

var badURLs = map[string]string{
	"":                               "redis://",
	":hunter2@cache:6379":            "redis://",
	"https://:hunter2@cache":         "redis://",
	"redis://:hunter2@":              "host",
	"redis://:hunter2@a,,b":          "host",
	"redis://app:hunter2":            "port",
	"redis://:hunter2@cache:70000":   "port",
	"redis://:hunter2%zz@cache":      "%25",
	"redis://cache/hunter2":          "database",
	"redis://cache?password=hunter2": "option",
	"redis://cache?ca=hunter2":       "rediss://",
	"rediss://cache?ca=hunter2":      "PEM",
}

func TestGoodURLs(t *testing.T) {
	for _, c := range goodURLs {
		got, err := parseURL(c.url, c.env)
		if err != nil || got.String() != c.address || got.user != c.user || got.password != c.password {
			t.Errorf("%q: %v as %q with %q, %v", c.url, got, got.user, got.password, err)
		}
	}
}

func TestBadURLsNameTheCureAndNoSecret(t *testing.T) {
	for url, cure := range badURLs {
		_, err := parseURL(url, "")
		if err == nil || !strings.Contains(err.Error(), cure) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: %v", url, err)
		}
	}
}

func FuzzURL(f *testing.F) {
	for _, c := range goodURLs {
		f.Add(c.url)
	}
	for url := range badURLs {
		f.Add(url)
	}
	f.Fuzz(func(t *testing.T, url string) {
		if strings.Contains(url, "=") && strings.Contains(url, "s://") {
			return // it may name a file to read
		}
		got, err := parseURL(url, "")
		if err != nil {
			return
		}
		again, err := parseURL(got.String(), "")
		if err != nil || again.String() != got.String() || again.user+again.password != "" {
			t.Errorf("%q prints as %q, which reads as %q, %v", url, got, again, err)
		}
	})
}
