package core

// SettingError is the error for a wrong setting of a consumer or a connector. It never quotes a secret.
type SettingError struct {
	// Field is the name of the field in the configuration's struct, such as "URL".
	Field   string
	Problem string
}

func (e *SettingError) Error() string { return e.Field + ": " + e.Problem }
