package sdk

import "encoding/json"

// makeNPMPackage adds a package.json that pins the same version of the compiler as the SDK does.
func (p project) makeNPMPackage() error {
	var manifest struct {
		Private         bool              `json:"private"`
		DevDependencies map[string]string `json:"devDependencies"`
	}
	if err := json.Unmarshal(p[sdkFolder+"/package.json"], &manifest); err != nil {
		return err
	}
	text, err := json.MarshalIndent(manifest, "", "  ")
	p["package.json"] = append(text, '\n')
	return err
}
