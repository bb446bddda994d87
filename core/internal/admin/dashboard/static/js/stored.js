/** A string in "sessionStorage" or "localStorage". Where the browser forbids those, it lasts as long as the page. */
export function stored(area, key) {
  let value = null;
  const attempt = (use) => {
    try {
      use(window[area]);
    } catch {
      // The copy in memory serves.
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
