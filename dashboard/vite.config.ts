import { defineConfig } from 'vite';

export default defineConfig({
  // Nothing is inlined: the content security policy allows files from this host only.
  build: { outDir: '../dist/dashboard', emptyOutDir: true, assetsInlineLimit: 0, modulePreload: false },
  server: { proxy: { '/api': 'http://127.0.0.1:7400' } },
});
