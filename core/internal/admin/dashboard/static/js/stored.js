/**
 * A string that is kept in "sessionStorage" or "localStorage". If the browser forbids storage, the
 * string is kept in memory until the page is closed.
 */
export function stored(area, key) {
  let value = null;
  const attempt = (use) => {
    try {
      use(window[area]);
    } catch {
      // Storage is forbidden, so only the copy in memory is used.
    }
  };
  attempt((storage) => (value = storage.getItem(key)));
  return {
    get: () => value,
    set(next) {
      value = next;
      attempt((storage) => (next === null ? storage.removeItem(key) : storage.setItem(key, next)));
    },
  };
}
