package process

import "testing"

func TestOnlyLocalAddressesAreAccepted(t *testing.T) {
	for address, want := range map[string]bool{"127.0.0.1:1": true, "[::1]:1": true, "192.0.2.1:1": false, "host.invalid:1": false, ":1": false} {
		if _, _, err := new(launcher).PluginToHost("tcp", address); (err == nil) != want {
			t.Errorf("%s: %v", address, err)
		}
	}
}
